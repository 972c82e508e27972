"""A factor model's E and M steps, at a cost that is linear in the number of series.

A monthly series with no gap needs no state: y[t] - ρ y[t-1] has white noise. All such series are
collapsed to one value for each factor and its lag (Jungbacker, Koopman and van der Wel 2011). The
complete data are the factors, and each series month by month from its first value to its last.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.sharing import until_last
from jaxfilter.core import lags, linalg
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.pytree import replace
from jaxfilter.core.types import Data
from jaxfilter.families.factor.layout import WEIGHTS, Group, Layout
from jaxfilter.families.family import Expectation, Params
from jaxfilter.gaussian.regression import Products, expected_log_density, transition_products
from jaxfilter.gaussian.statistics import Statistics, smoothed_statistics
from jaxfilter.models.linear import as_system

_STEP_LENGTHS = np.append(0.25 ** np.arange(4), 0)


class _Series(NamedTuple):
    """Expected sums of products of v = (e, f, 1), over the months that each series spans."""

    rows: Float[Array, " n"]
    starts: Float[Array, " n"]  # the months that follow none of its own
    first: Float[Array, "n k k"]  # over those
    now: Float[Array, "n k k"]  # over the others, as are the next two
    cross: Float[Array, "n k k"]
    before: Float[Array, "n k k"]

    def squares(self, rho: Float[Array, " n"]) -> Float[Array, "n k k"]:
        """Of v[t] - ρ v[t-1], and of the stationary starts."""
        rho = rho[:, None, None]
        later = self.now - rho * (self.cross + self.cross.mT) + rho**2 * self.before
        return later + (1 - rho**2) * self.first


class _Factors(NamedTuple):
    moves: Products  # on the lags and a constant
    first: Products  # of the lags in x₀, on a constant


def expectation(layout: Layout, params: Params, y: Float[Array, "N T n"]) -> Expectation:
    # A first quarter reaches back before the data.
    y = jnp.pad(
        y,
        ((0, 0), ((len(WEIGHTS) - 1) * bool(layout.quarterly), 0), (0, 0)),
        constant_values=jnp.nan,
    )
    of_sequence = functools.partial(_sums, layout, params)
    found = (
        of_sequence(y[0])
        if len(y) == 1
        else jax.tree.map(lambda x: x.sum(0), lax.map(of_sequence, y))
    )
    log_likelihood, series, factors = found
    months = layout.months.sum(1).astype(y.dtype)

    def noise_weights(new: Params) -> Float[Array, "n k"]:
        """The w for which e is w·v, at the `new` loadings and means."""
        changes = (
            layout.loadings(params) - layout.loadings(new),
            (params["mean"] - new["mean"]) / months,
        )
        return jnp.column_stack([months**0, *changes])

    def complete(new: Params) -> Array:
        rho, variances = layout.persistence(new), new["idiosyncratic_var"]
        squares = _quadratic(series.squares(rho), noise_weights(new))
        total = (
            series.starts * jnp.log1p(-(rho**2))
            - series.rows * jnp.log(variances)
            - squares / variances
        )
        return total.sum() / 2 + sum(
            _var_density(
                sums, params["ar" + g.suffix], new["ar" + g.suffix], new["factor_cov" + g.suffix]
            )
            for g, sums in zip(layout.groups, factors, strict=True)
        )

    def maximise(held: frozenset[str]) -> Params:
        new = params | _loadings(layout, params, series.squares(layout.persistence(params)), held)
        weights = noise_weights(new)
        if "idiosyncratic_ar" in params.keys() - held:
            new["idiosyncratic_ar"] = _persistence(series, weights, params["idiosyncratic_var"])
        new["idiosyncratic_var"] = (
            _quadratic(series.squares(layout.persistence(new)), weights) / series.rows
        )
        levels = []
        for group, sums in zip(layout.groups, factors, strict=True):
            names = "ar" + group.suffix, "factor_cov" + group.suffix
            free = [name not in held for name in names]
            new[names[0]], new[names[1]] = better = _var_step(
                sums, *(params[n] for n in names), *free
            )
            levels.append(_level(sums, params[names[0]], *better))
        # Letting the factors have a mean, and moving that to the series, saves hundreds of steps.
        new["mean"] += months * (layout.loadings(new) @ jnp.concatenate(levels))
        return {name: x for name, x in new.items() if name not in held}

    return Expectation(log_likelihood, complete, maximise)


def _sums(layout: Layout, params: Params, y: Data) -> tuple[Array, _Series, list[_Factors]]:
    observed, r = ~jnp.isnan(y), layout.factors
    centred = jnp.where(observed, y - params["mean"], 0)
    has_state = np.isin(np.arange(layout.series), layout.with_states)
    begun = jnp.cumsum(observed, 0) > 0
    if layout.quarterly:
        early = jnp.pad(begun, ((0, len(WEIGHTS) - 1), (0, 0)), mode="edge")[len(WEIGHTS) - 1 :]
        begun = jnp.where(np.isin(np.arange(layout.series), layout.quarterly), early, begun)
    spanned = jnp.where(
        has_state, begun & (lax.cumsum(observed.astype(int), reverse=True) > 0), observed
    )
    follows = spanned & _previous(spanned)
    found = _smoothed(layout, params, centred, observed, follows)

    # v is a constant plus B x.
    own = np.zeros((layout.series, layout.size), y.dtype)
    own[layout.with_states, layout.places] = 1
    common = jnp.eye(r + 1, layout.size, dtype=y.dtype).at[r].set(0)
    e = own - ~has_state[:, None] * (layout.loadings(params) @ common[:r])
    B = jnp.concatenate([e[:, None], jnp.broadcast_to(common, (len(e), *common.shape))], 1)
    v = (
        jnp.einsum("nkd,td->tnk", B, found.mean[1:])
        .at[..., 0]
        .add(centred * ~has_state)
        .at[..., -1]
        .set(1)
    )

    def products(used: Bool[Array, "T n"], left: Array, right: Array, covs: Array) -> Array:
        weights = used.astype(y.dtype)
        spread = B @ jnp.einsum("tn,tde->nde", weights, covs) @ B.mT
        return jnp.einsum("tnk,tnl->nkl", weights[..., None] * left, right) + spread

    starts, cov, p = spanned & ~follows, found.cov, _previous(v)
    series = _Series(
        spanned.sum(0).astype(y.dtype),
        starts.sum(0).astype(y.dtype),
        products(starts, v, v, cov[1:]),
        products(follows, v, v, cov[1:]),
        products(follows, v, p, found.lag_one_cov),
        products(follows, p, p, cov[:-1]),
    )
    steps = until_last(observed).astype(y.dtype)
    return (
        found.log_likelihood,
        series,
        [_of_group(layout, g, params, found, steps) for g in layout.groups],
    )


def _smoothed(
    layout: Layout, params: Params, centred: Data, observed: Array, follows: Array
) -> Statistics:
    system = as_system(layout.model(params), centred.dtype)
    own = layout.with_states
    r = layout.factors
    rest = np.setdiff1d(np.arange(layout.series), own)
    system = replace(system, H=system.H[own], R=Diagonal(system.R.values[own]), d=None)
    if not rest.size:
        return smoothed_statistics(system, centred[:, own], observed[:, own])
    rho, loadings = layout.persistence(params)[rest], layout.loadings(params)[rest]
    used, carried, values = observed[:, rest], rho * follows[:, rest], centred[:, rest]
    precisions = jnp.where(follows[:, rest], 1, 1 - rho**2) / params["idiosyncratic_var"][rest]
    white = used * jnp.sqrt(precisions)
    columns = jnp.concatenate(
        [white[:, None] * loadings.T, -(white * carried)[:, None] * loadings.T], 1
    )
    differences = white * (values - carried * _previous(values))
    H, seen, left = jax.vmap(linalg.triangularised)(columns, differences[:, None])
    H = jnp.pad(H, ((0, 0), (0, 0), (0, layout.size - 2 * r)))
    system = replace(
        system,
        H=PerStep(jnp.concatenate([H, jnp.broadcast_to(system.H, (len(H), *system.H.shape))], 1)),
        R=Diagonal(jnp.append(jnp.ones(2 * r, H.dtype), system.R.values)),
    )
    present = jnp.hstack([jnp.ones((len(H), 2 * r), bool), observed[:, own]])
    found = smoothed_statistics(system, jnp.hstack([seen[..., 0], centred[:, own]]), present)
    constant = (used.sum() - seen.size).astype(H.dtype) * math.log(2 * math.pi)
    left_out = (jnp.where(used, jnp.log(precisions), 0) - left[:, 0] ** 2).sum() - constant
    return found._replace(log_likelihood=found.log_likelihood + left_out / 2)


def _of_group(
    layout: Layout, group: Group, params: Params, found: Statistics, steps: Array
) -> _Factors:
    now, past = (group.places(count, layout.factors) for count in (1, layout.lags))
    F, p = lags.side_by_side(params["ar" + group.suffix]), found.mean[:-1, past]
    before, one = found.cov[:-1][:, past][..., past], jnp.ones_like(p[:, :1])
    covs = found.cov[1:][:, now][..., now], found.lag_one_cov[:, now][..., past], before
    moves = transition_products(steps, found.mean[1:, now] - p @ F.T, jnp.hstack([p, one]), F, covs)
    return _Factors(moves, Products.of_one(p[0], before[0]))


def _loadings(
    layout: Layout, params: Params, squares: Float[Array, "n k k"], held: frozenset[str]
) -> Params:
    """Each series' generalised least squares on its factors and a constant."""
    free = np.zeros((layout.series, layout.factors + 1), bool)
    free[:, -1] = "mean" not in held
    for g in layout.groups:
        free[list(g.series), g.first : g.first + g.size] = "loadings" + g.suffix not in held
    normal = squares[:, 1:, 1:] * free[:, None] * free[..., None]
    change = jax.vmap(linalg.solve)(normal, squares[:, 1:, :1] * free[..., None])[..., 0]
    new = {"mean": params["mean"] + change[:, -1] * layout.months.sum(1).astype(change.dtype)}
    for g in layout.groups:
        name = "loadings" + g.suffix
        new[name] = params[name] + change[np.array(g.series), g.first : g.first + g.size]
    return new


def _persistence(
    series: _Series, weights: Float[Array, "n k"], variances: Array
) -> Float[Array, " n"]:
    """By bisection on the slope in ρ, which falls."""
    cross, curvature = (
        _quadratic(x, weights) for x in (series.cross, series.before - series.first)
    )

    def halve(at: Array, rho: Array) -> Array:
        slope = cross - rho * curvature - variances * series.starts * rho / (1 - rho**2)
        return rho + jnp.sign(slope) * (0.5 ** (at + 1)).astype(rho.dtype)

    return lax.fori_loop(0, jnp.finfo(cross.dtype).nmant, halve, jnp.zeros_like(cross))


def _stationary_cov(ar: Float[Array, "p r r"], cov: Float[Array, "r r"]) -> Float[Array, "pr pr"]:
    F = lags.companion(ar)
    return linalg.stationary_moments(F, 0 * F[0], jnp.pad(cov, (0, len(F) - len(cov))))[1]


def _start_density(sums: _Factors, ar: Array, cov: Array) -> Float[Array, ""]:
    return expected_log_density(sums.first.rows, sums.first.ee, _stationary_cov(ar, cov))


def _var_change(old: Array, ar: Array) -> Float[Array, "r pr+1"]:
    return jnp.pad(lags.side_by_side(ar - old), ((0, 0), (0, 1)))


def _var_density(sums: _Factors, old: Array, ar: Array, cov: Array) -> Float[Array, ""]:
    squares = sums.moves.squares(_var_change(old, ar))
    return expected_log_density(sums.moves.rows, squares, cov) + _start_density(sums, ar, cov)


def _var_step(
    sums: _Factors, ar: Array, cov: Array, ar_moves: bool, cov_moves: bool
) -> tuple[Array, Array]:
    """The stationary start leaves no closed form, so this is a scoring step that may shorten."""
    by_ar, by_cov = jax.grad(functools.partial(_start_density, sums), (0, 1))(ar, cov)
    pulled = sums.moves._replace(ez=sums.moves.ez + cov @ _var_change(0 * ar, by_ar))
    change = pulled.best_change(np.append([ar_moves] * (len(ar) * len(cov)), False))
    target = (
        sums.moves.squares(change) + 2 * cov @ linalg.symmetric(by_cov) @ cov
    ) / sums.moves.rows
    lengths = _STEP_LENGTHS.astype(cov.dtype)[:, None, None]
    trials = (
        ar + lengths[..., None] * lags.by_lag(change[:, :-1]),
        cov + lengths * cov_moves * (target - cov),
    )
    values = lax.map(lambda trial: _var_density(sums, ar, *trial), trials)
    rounding = 4 * linalg.epsilon(cov) * (jnp.abs(values[-1]) + sums.moves.rows)
    best = jnp.argmax(values >= values[-1] - rounding)
    return trials[0][best], linalg.symmetric(trials[1][best])


def _level(sums: _Factors, old: Array, ar: Array, cov: Array) -> Float[Array, " r"]:
    """The factors' mean, by generalised least squares."""
    unit = jnp.eye(len(cov), dtype=cov.dtype)
    noise = sums.moves.ez[:, -1] - _var_change(old, ar) @ sums.moves.zz[:, -1]
    designs = unit - ar.sum(0), jnp.tile(unit, (len(ar), 1))
    moves, first = map(linalg.solve, (cov, _stationary_cov(ar, cov)), designs)
    normal = sums.moves.rows * designs[0].T @ moves + sums.first.rows * designs[1].T @ first
    return linalg.solve(normal, (noise @ moves + sums.first.ez[:, 0] @ first)[:, None])[:, 0]


def _quadratic(matrices: Float[Array, "n k k"], vectors: Float[Array, "n k"]) -> Float[Array, " n"]:
    return (vectors[:, None] * matrices * vectors[..., None]).sum((1, 2))


def _previous(rows: Any) -> Any:
    return jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1]])
