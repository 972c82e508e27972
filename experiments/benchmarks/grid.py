"""A search for cliffs: each size of dense model, in each kind of batch, for each verb."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import kalman
from dynamax.linear_gaussian_ssm import inference
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

import jaxfilter as jf
from experiments.benchmarks import race
from experiments.benchmarks.large import Matrices
from experiments.benchmarks.race import OURS, Job, Race

ROWS, SERIES, MISSING = 200, 64, 0.1
SIZES = (2, 1), (6, 3), (16, 4), (8, 32), (48, 8)  # states and outputs
# One series; a batch with a model for each; one traced model; one model that is closed over.
BATCHES = "one", "own", "shared", "constant"
WORKS = "value", "gradient", "smoother"

Arrays = tuple[Any, Any, Any, Any]  # F, Q, H and the diagonal of R


class Cell(NamedTuple):
    states: int
    outputs: int
    batch: str
    work: str
    gaps: bool

    def __str__(self) -> str:
        return f"{self.states} x {self.outputs}, {self.batch}, {self.work}" + ", gaps" * self.gaps


def _jaxfilter(smooth: bool, arrays: Arrays, y: jax.Array) -> Any:
    F, Q, H, r = arrays
    model = Matrices(F, Q, H, jnp.diag(r)).model()
    if not smooth:
        return jf.log_likelihood(model, y)
    result = jf.smooth(model, y)
    return result.mean, result.cov


def _dynamax(diagonal: bool, smooth: bool, arrays: Arrays, y: jax.Array) -> Any:
    F, Q, H, r = arrays
    Q, R = (Q + Q.T) / 2, r if diagonal else jnp.diag(r)
    params = inference.make_lgssm_params(jnp.zeros(len(F)), F @ F.T + Q, F, Q, H, R)
    if not smooth:
        return inference.lgssm_filter(params, y).marginal_loglik
    result = inference.lgssm_smoother(params, y)
    return result.smoothed_means, result.smoothed_covariances


def _cuthbert(smooth: bool, arrays: Arrays, y: jax.Array) -> Any:
    F, Q, H, r = arrays
    zeros, root = jnp.zeros(len(F)), jnp.linalg.cholesky(Q)

    def dynamics(row: jax.Array) -> Any:
        return F, zeros, root

    def observation(row: jax.Array) -> Any:
        return H, jnp.zeros(len(H)), jnp.diag(jnp.sqrt(r)), row

    steps = kalman.build_filter(zeros, jnp.eye(len(F)), dynamics, observation)
    states = cuthbert.filter(steps, y, steps.init_prepare())
    if not smooth:
        return states.log_normalizing_constant[-1]
    states = cuthbert.smoother(kalman.build_smoother(dynamics), states)
    return states.mean[1:], states.chol_cov[1:] @ states.chol_cov[1:].mT


_IN_JAX = {
    OURS: _jaxfilter,
    "dynamax": functools.partial(_dynamax, False),
    "dynamax diagonal": functools.partial(_dynamax, True),
    "cuthbert": _cuthbert,
}


@functools.cache
def _matrices(states: int, outputs: int) -> Matrices:
    dense = Matrices.dense(states, outputs)
    return dense._replace(Q=dense.Q + 0.01 * np.eye(states))


def _arrays(matrices: Matrices) -> Arrays:
    return *map(jnp.asarray, matrices[:3]), jnp.asarray(np.diag(matrices.R))


def _can_hang(name: str, cell: Cell) -> bool:
    """Large batched LAPACK calls side by side deadlock on two cores, so these run in turn."""
    is_large = cell.batch == "own" and max(cell.states, cell.outputs) >= 32
    return name == "cuthbert" or (name != OURS and is_large)


@functools.lru_cache(len(_IN_JAX))
def _program(name: str, cell: Cell) -> Callable[..., Any]:
    """The gradient is that of the batch's total, in every array of the model."""
    one = functools.partial(_IN_JAX[name], cell.work == "smoother")

    def batched(arrays: Arrays | None, ys: jax.Array) -> Any:
        arrays = arrays or _arrays(_matrices(cell.states, cell.outputs))
        if cell.batch == "one":
            return one(arrays, ys)
        if not _can_hang(name, cell):
            return jax.vmap(one, (0 if cell.batch == "own" else None, 0))(arrays, ys)
        if cell.batch == "own":
            return jax.lax.map(lambda pair: one(*pair), (arrays, ys))
        return jax.lax.map(functools.partial(one, arrays), ys)

    total = jax.value_and_grad(lambda *pair: batched(*pair).sum())
    return jax.jit(total if cell.work == "gradient" else batched)


def _data(matrices: Matrices, series: int, gaps: bool) -> np.ndarray:
    (F, Q, H, R), rng = matrices, np.random.default_rng(0)
    x, rows = rng.normal(size=(series, len(F))), []
    for noise in rng.normal(size=(ROWS, series, len(F))) @ np.linalg.cholesky(Q).T:
        x = x @ F.T + noise
        rows.append(x @ H.T + rng.normal(size=(series, len(H))) @ np.sqrt(R))
    ys = np.stack(rows, 1)
    return np.where(rng.random(ys.shape) < MISSING * gaps, np.nan, ys)


def _with_statsmodels(smooth: bool, peers: list[kalman_smoother.KalmanSmoother]) -> Any:
    if not smooth:
        return np.squeeze([peer.loglike() for peer in peers])
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    found = [p.smooth(wanted, update_representation=False, update_filter=False) for p in peers]
    return [(one.smoothed_state.T, one.smoothed_state_cov.T) for one in found]


def jobs(cell: Cell, names: tuple[str, ...] = tuple(_IN_JAX)) -> dict[str, Job]:
    common, series = _matrices(cell.states, cell.outputs), 1 if cell.batch == "one" else SERIES
    ys, scales = _data(common, series, cell.gaps), np.ones(series)
    arrays: Any = None if cell.batch == "constant" else _arrays(common)
    if cell.batch == "own":
        scales = np.linspace(0.9, 1, series)
        arrays = tuple(jnp.asarray(np.multiply.outer(scales, x)) for x in arrays)
    data = jnp.asarray(ys[0] if cell.batch == "one" else ys)
    found: dict[str, Job] = {
        name: functools.partial(_program(name, cell._replace(gaps=False)), arrays, data)
        for name in names
        # dynamax takes no gaps, and its form for a diagonal R is meant for many outputs.
        if not (name.startswith("dynamax") and cell.gaps)
        and (name != "dynamax diagonal" or cell.outputs > cell.states)
    }
    if cell.work == "gradient":  # statsmodels would filter once for each entry of the arrays
        return found
    each = [
        Matrices(*(scale * x for x in common)).in_statsmodels(y)
        for scale, y in zip(scales, ys, strict=True)
    ]
    for name in each[0]:
        peers = [ways[name] for ways in each]
        for peer in peers if cell.work == "value" else ():
            peer.set_conserve_memory(kalman_filter.MEMORY_CONSERVE)
        found[name] = functools.partial(_with_statsmodels, cell.work == "smoother", peers)
    return found


def agree(ours: Any, theirs: Any) -> None:
    if isinstance(theirs, list):  # statsmodels' smoothers, which are stacked outside the timing
        stacked = zip(ours, zip(*theirs, strict=True), strict=True)
        theirs = tuple(np.reshape(x, like.shape) for like, x in stacked)
    race.agree(ours, theirs)


def cells(size: tuple[int, int]) -> Iterator[Cell]:
    for batch, work, gaps in itertools.product(BATCHES, WORKS, (False, True)):
        if (batch, work) != ("constant", "gradient"):
            yield Cell(*size, batch, work, gaps)


def report(size: tuple[int, int]) -> str:
    lines, ratios = [], {}
    for cell in cells(size):
        times = race.run(Race(str(cell), 1, functools.partial(jobs, cell), agree), brief=True)
        peer, ratios[cell] = race.against_fastest(times)
        ours = times[OURS]
        lines.append(
            f"    {cell!s:<34} {1000 * ours.warm:>8.2f} ms {ratios[cell]:>6.2f}x {peer:<23}"
            + f" first call {ours.first:.1f} s" * (not cell.gaps)
        )
    worst, *_, best = sorted(ratios, key=ratios.__getitem__)
    title = f"Grid, {jnp.zeros(()).dtype}: from {ratios[worst]:.2f}x ({worst})"
    return "\n".join([f"{title} to {ratios[best]:.0f}x ({best})", *lines])


REPORTS = {f"grid{d}x{n}": functools.partial(report, (d, n)) for d, n in SIZES}
