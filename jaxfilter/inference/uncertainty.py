"""Beyond the observed information: sandwich errors, and the delta method for any function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfilter import verbs
from jaxfilter.arguments import specialised
from jaxfilter.backend.programs import compiled
from jaxfilter.core import linalg
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import Module, replace
from jaxfilter.core.types import Data
from jaxfilter.families.family import Family, Params
from jaxfilter.methods.kalman import Kalman, lean
from jaxfilter.models.binding import bound
from jaxfilter.models.linear import LinearGaussian, initial_moments


class Estimates(Module):
    """Their large-sample distribution. One with no standard error counts as known."""

    free: Params
    held: Params
    errors: Params
    correlation: Float[Array, "n n"]

    def along(self, function: Callable[[Params], Array], directions: Float[Array, "m n"]) -> Array:
        """The derivative of `function` in each direction, given in standard errors."""
        sizes, unravel = ravel_pytree(self.errors)

        def slope(direction: Array) -> Array:
            tangent = unravel(jnp.nan_to_num(direction * sizes))
            return jax.jvp(lambda free: function(free | self.held), (self.free,), (tangent,))[1]

        return lax.map(slope, directions)

    def deviation_of(self, function: Callable[[Params], Array]) -> Array:
        root = linalg.factor(jnp.nan_to_num(self.correlation))
        return jnp.sqrt((self.along(function, root.T) ** 2).sum(0))


def robust_errors(
    fit: Any, model: Any, estimates: Estimates | None, errors: Params, coefficients: dict[str, Any]
) -> tuple[Params, dict[str, Any]]:
    """Those of the parameters, and the coefficients with theirs. One that drifts has none."""
    source = fit.family or fit.builder
    if not isinstance(fit.method, Kalman):
        raise TypeError(f"robust errors need a linear Gaussian model; this fit is by {fit.method}")
    if source is None:
        raise TypeError("robust errors need the function that built the model, which a copy lacks")
    if estimates is not None:
        errors |= _sandwich(estimates, source, fit.y, fit.covariates, fit.method)
    if not coefficients or "coefficients" in errors:
        return errors, {}
    states = {name: int(np.argmax(w)) for name, w in source.coefficients(fit.params).items()}
    is_constant = np.array(model.diffuse) & ~np.any(model.noise_loading, 1)
    usable = {n: at for n, at in states.items() if is_constant[at] and coefficients[n][1] < np.inf}
    found = dict.fromkeys(states, np.nan)
    if usable:
        own = _sandwich_of_states(tuple(usable.values()), specialised(model), fit.y, fit.method)
        found |= dict(zip(usable, own, strict=True))
    return errors, {name: (coefficients[name][0], found[name]) for name in states}


@compiled()
def _sandwich(
    estimates: Estimates, source: Any, y: Data, covariates: Covariates, method: Method
) -> Params:
    """White's (1982): the inverse information on both sides of the scores' sum of squares."""

    def terms(params: Params) -> Float[Array, " T"]:
        model = source.build(params) if isinstance(source, Family) else source(params)
        return _terms(bound(model, covariates, y.dtype), y, method)

    sizes, unravel = ravel_pytree(estimates.errors)
    return unravel(sizes * jnp.linalg.norm(estimates.along(terms, estimates.correlation), axis=1))


@compiled(settings=1)
def _sandwich_of_states(
    states: tuple[int, ...], model: LinearGaussian, y: Data, method: Method
) -> Float[Array, " k"]:
    """The same for constant diffuse states, taken as parameters at their estimates."""
    chosen = np.eye(model.state_size, dtype=y.dtype)[list(states)]
    found = verbs.smooth(model, y, lean(method), readout=chosen)
    assert found.cov is not None
    mean, cov = initial_moments(model)
    diffuse = tuple(flag and at not in states for at, flag in enumerate(model.diffuse))

    def terms(values: Array) -> Array:
        first = mean * (1 - chosen.sum(0)) + values @ chosen
        return _terms(
            replace(model, initial_mean=first, initial_cov=cov, diffuse=diffuse), y, method
        )

    slopes = lax.map(lambda column: jax.jvp(terms, (found.mean[-1],), (column,))[1], found.cov[-1])
    return jnp.linalg.norm(slopes, axis=1)


@compiled(settings=2)
def response_deviations(
    steps: int, orthogonal: bool, estimates: Estimates, family: Family
) -> Array:
    return estimates.deviation_of(
        lambda p: family.impulse_responses(p, steps, orthogonal=orthogonal)
    )


def _terms(model: Any, y: Data, method: Method) -> Float[Array, " T"]:
    return verbs.filter(model, y, lean(method), save="mean").log_likelihoods
