"""The E and M steps of `jf.LDS`: three regressions, of the state, of y and of x₀."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import vectorised
from jaxfilter.backend.sharing import until_last
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import replace
from jaxfilter.families.family import Expectation, Params
from jaxfilter.gaussian.collapse import collapsed_rows
from jaxfilter.gaussian.regression import (
    Products,
    expected_log_density,
    summed,
    transition_products,
)
from jaxfilter.gaussian.statistics import smoothed_statistics
from jaxfilter.gaussian.system import System

EQUATIONS = {
    name: (name, f"{name}_offset", f"{name}_inputs") for name in ("transition", "observation")
}


class Gaps(NamedTuple):
    whole_rows: bool = False  # no row has only some of its entries
    same_rows: bool = False  # in all the sequences


class _Sums(NamedTuple):
    """The equations' regressors are the state, 1 and the centred inputs. That of x₀ is 1."""

    transition: Products
    observation: Products
    first: Products


def expectation(
    params: Params,
    y: Float[Array, "N T n"],
    inputs: Float[Array, "N T k"],
    centres: Float[Array, " k"],
    gaps: Gaps,
) -> Expectation:
    states = len(params["transition"])
    u = jnp.concatenate([jnp.ones_like(y[..., :1]), inputs - centres], -1)
    # It turns coefficients on the inputs as they are into those on the centred ones.
    unit = jnp.eye(states + u.shape[-1], dtype=y.dtype)
    centring = unit.at[states + 1 :, states].set(centres)
    log_likelihood, sums = _sums(params, y, u, centring, gaps)

    def squares(new: Params) -> dict[str, tuple[Array, Array]]:
        """The count and the sum of squares of each noise."""
        changes = [(_joined(new, x) - _joined(params, x)) @ centring for x in EQUATIONS.values()]
        changes.append((new["initial_mean"] - params["initial_mean"])[:, None])
        moves, errors, first = ((s.rows, s.squares(c)) for s, c in zip(sums, changes, strict=True))
        if "initial_cov" in params:
            return {"transition_cov": moves, "observation_cov": errors, "initial_cov": first}
        return {"transition_cov": jax.tree.map(jnp.add, moves, first), "observation_cov": errors}

    def complete(new: Params) -> Array:
        return jnp.array([expected_log_density(*x, new[n]) for n, x in squares(new).items()]).sum()

    def maximise(held: frozenset[str]) -> Params:
        new = params | {
            "initial_mean": params["initial_mean"] + sums.first.ez[:, 0] / sums.first.rows
        }
        for names, own in zip(EQUATIONS.values(), sums, strict=False):
            free = np.repeat([name not in held for name in names], [states, 1, len(centres)])
            if free[states]:
                change = own.best_change(free) @ (2 * unit - centring)
            else:  # an offset that is held cannot make up for the centring
                raw = own._replace(ez=own.ez @ centring.T, zz=centring @ own.zz @ centring.T)
                change = raw.best_change(free)
            parts = zip(names, jnp.split(change, [states, states + 1], 1), strict=True)
            new |= {n: params[n] + x.reshape(params[n].shape) for n, x in parts if n in params}
        new |= {name: params[name] for name in held}
        for name, (count, total) in squares(new).items():
            new[name] = (total if params[name].ndim == 2 else jnp.diag(total)) / count
        return {name: x for name, x in new.items() if name not in held}

    return Expectation(log_likelihood, complete, maximise)


def _sums(
    params: Params,
    y: Float[Array, "N T n"],
    u: Float[Array, "N T k+1"],
    centring: Array,
    gaps: Gaps,
) -> tuple[Float[Array, ""], _Sums]:
    Q, R, start = params["transition_cov"], params["observation_cov"], params["initial_mean"]
    (F, B), (H, D) = (
        jnp.split(_joined(params, x) @ centring, [len(Q)], 1) for x in EQUATIONS.values()
    )
    prior: Any = params.get("initial_cov", Q)
    known = Pattern.of(np.ones(F.shape), F.shape), (False,) * len(F), False
    system = System(F, Q, H, R if R.ndim == 2 else Diagonal(R), start, prior, *known)
    system = replace(system, shared=gaps.same_rows and len(y) > 1)
    observed, centred = ~jnp.isnan(y), y - u @ D.T
    seen, rest = centred, jnp.zeros((), y.dtype)
    if gaps.whole_rows:
        system, seen, rest = collapsed_rows(system, centred)
        observed = observed[..., : seen.shape[-1]]

    def of_sequence(observed: Bool[Array, "T m"], seen: Array, centred: Array, u: Array) -> Any:
        active, pushes = until_last(observed), u @ B.T
        found = smoothed_statistics(replace(system, c=PerStep(pushes)), seen, observed, active)
        x, p, cov, steps = found.mean[1:], found.mean[:-1], found.cov, active.astype(y.dtype)
        covs = cov[1:], found.lag_one_cov, cov[:-1]
        moves = transition_products(steps, x - p @ F.T - pushes, jnp.hstack([p, u]), F, covs)
        if gaps.whole_rows:
            P = summed(steps := observed[:, 0].astype(y.dtype), cov[1:])
            noise, covs = centred - x @ H.T, (H @ P @ H.T, -H @ P, P)
        else:
            noise, spread = found.noise_mean, found.noise_cov
            covs = jax.tree.map(
                lambda x: summed(steps, x), (spread, found.noise_state_cov, cov[1:])
            )
        errors = Products.of(steps, noise, jnp.hstack([x, u]), covs)
        return found.log_likelihood, _Sums(moves, errors, Products.of_one(p[0] - start, cov[0]))

    if len(y) == 1:
        value, sums = of_sequence(observed[0], seen[0], centred[0], u[0])
        return value + rest, sums
    if gaps.same_rows:
        each = jax.vmap(of_sequence, (None, 0, 0, 0))(observed[0], seen, centred, u)
    else:
        each = jax.vmap(lambda *x: vectorised(of_sequence, *x))(observed, seen, centred, u)
    value, sums = jax.tree.map(lambda x: x.sum(0), each)
    return value + rest, sums


def _joined(params: Params, names: tuple[str, ...]) -> Float[Array, "n k"]:
    return jnp.column_stack([params[name] for name in names if name in params])
