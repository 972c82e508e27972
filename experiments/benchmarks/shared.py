"""A minibatch that shares one model, whose arrays are all traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm import inference

import jaxfilter as jf
from experiments.benchmarks.large import Matrices
from experiments.benchmarks.race import BATCH, BOTH, OURS, Job, Race

SEQUENCES, ROWS, STATES, OUTPUTS = 64, 200, 10, 20


def _ours(smooth: bool, matrices: Matrices, y: jax.Array) -> Any:
    if not smooth:
        return jf.log_likelihood(matrices.model(), y)
    result = jf.smooth(matrices.model(), y)
    return result.mean, result.cov


def _dynamax(smooth: bool, matrices: Matrices, y: jax.Array) -> Any:
    F, Q, H, R = matrices
    Q, R = (Q + Q.T) / 2, (R + R.T) / 2
    params = inference.make_lgssm_params(jnp.zeros(STATES), F @ F.T + Q, F, Q, H, R)
    if not smooth:
        return inference.lgssm_filter(params, y).marginal_loglik
    result = inference.lgssm_smoother(params, y)
    return result.smoothed_means, result.smoothed_covariances


def jobs(work: str) -> dict[str, Job]:
    """The gradient is that of the batch's total, in F, Q, H and a full R."""
    matrices = Matrices.dense(STATES, OUTPUTS)
    matrices = matrices._replace(R=matrices.R + 0.1)
    keys = jax.random.split(jax.random.key(0), SEQUENCES)
    ys = jax.vmap(lambda key: jf.simulate(matrices.model(), ROWS, key=key).observations)(keys)
    traced = Matrices(*map(jnp.asarray, matrices))

    def program(one: Callable[..., Any]) -> Job:
        batched = jax.vmap(functools.partial(one, work == "smoother"), (None, 0))
        total = jax.value_and_grad(lambda *pair: batched(*pair).sum())
        return functools.partial(jax.jit(total if work == "gradient" else batched), traced, ys)

    found = {OURS: program(_ours), "dynamax": program(_dynamax)}
    if work != "gradient":  # `jf.batch` would give one for each member
        each = jax.jit(lambda y: _ours(work == "smoother", traced, y))
        found[BATCH] = functools.partial(jf.batch, each, ys)
    return found


RACES = {
    f"shared-{work}": Race(
        f"One model, {SEQUENCES} x {ROWS}, {STATES} states, {OUTPUTS} outputs: {work}",
        1,
        functools.partial(jobs, work),
        precisions=BOTH,
    )
    for work in ("value", "gradient", "smoother")
}
