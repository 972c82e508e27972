"""Priors on named parameters, and the free numbers in which chains move."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter import dist
from jaxfilter.backend.staging import Staged, stage
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.pytree import cast
from jaxfilter.dist.foreign import as_distribution, is_law
from jaxfilter.families.constraints import (
    Bounded,
    Fixed,
    Invertible,
    Parameter,
    Positive,
    Stationary,
    Unscaled,
)
from jaxfilter.families.family import Params, check_names
from jaxfilter.families.matrix_constraints import Scaled
from jaxfilter.inference.space import Space, values_of
from jaxfilter.inference.starts import Template, in_users_form, is_tree


class Logarithmic(Parameter):
    """A positive parameter, by a map that is one to one."""

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.value * jnp.exp(2 * free)

    def unconstrain(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log(value / self.value) / 2


class _InvertibleOnce(Stationary):
    """MA coefficients, likewise."""

    def constrain(self, free: Float[Array, " q"]) -> Float[Array, " q"]:
        return -super().constrain(free)

    def unconstrain(self, value: Float[Array, " q"]) -> Float[Array, " q"]:
        return super().unconstrain(-value)


_ELEMENTWISE = Parameter, Unscaled, Scaled, Bounded, Logarithmic


def with_starts_from(prior: Any, start: Any) -> Any:
    """A parameter that a dict `start` lacks begins at the median of its prior's draws."""
    given = {} if start is None else start
    if not (isinstance(prior, Mapping) and isinstance(given, Mapping)) or is_tree(given):
        return start
    laws = {
        n: as_distribution(f"prior[{n!r}]", x)
        for n, x in prior.items()
        if n not in given and is_law(x)
    }
    draws = {name: law.sample(jax.random.key(0), (101,)) for name, law in laws.items()}
    return dict(given) | {name: jnp.median(x, 0) for name, x in draws.items()}


def within_support(parameters: dict[str, Parameter], prior: Any) -> dict[str, Parameter]:
    """With the bounds of the library's priors, which a chain would otherwise run into."""

    def narrowed(name: str, own: Parameter) -> Parameter:
        law, value = prior.get(name) if isinstance(prior, Mapping) else None, own.value
        if type(own) not in (Parameter, Unscaled, Positive, Bounded):
            return own
        xp: Any = jnp if is_traced((own, law)) else np
        if isinstance(law, dist.Uniform | dist.Beta):
            low, high = (law.low, law.high) if isinstance(law, dist.Uniform) else (0, 1)
        elif isinstance(law, dist.Gamma | dist.LogNormal | dist.HalfNormal):
            low, high = 0, np.inf
        else:
            return own
        low = xp.maximum(low, getattr(own, "low", 0 if isinstance(own, Positive) else -np.inf))
        if not (isinstance(own, Bounded) or isinstance(law, dist.Uniform | dist.Beta)):
            return Positive(value)
        high = xp.minimum(high, getattr(own, "high", np.inf))
        return Bounded(value, xp.asarray(low, value.dtype), xp.asarray(high, value.dtype))

    return {name: narrowed(name, own) for name, own in parameters.items()}


def for_chains(space: Space, start: Params) -> tuple[Space, Float[Array, " k"]]:
    """The space that chains move in, and `start` there. One outside its bounds moves inside."""

    def mapped(own: Parameter, value: Array) -> Parameter:
        if isinstance(own, Positive):
            return Logarithmic(jnp.where(value > 0, value, 1))
        return _InvertibleOnce(own.value) if isinstance(own, Invertible) else own

    space = Space({name: mapped(own, start[name]) for name, own in space.parameters.items()})
    x = space.unconstrain(start)
    return space, jnp.where(jnp.isfinite(x), x, 0)


def log_jacobian(space: Space, x: Float[Array, " k"]) -> Float[Array, ""]:
    """Up to a constant, as a symmetric matrix or a row that sums to 1 has entries to spare."""

    def of_one(parameter: Parameter, free: Array) -> Array:
        if type(parameter) in _ELEMENTWISE:
            return jnp.log(jnp.abs(jax.jvp(parameter.constrain, (free,), (free**0,))[1]))
        slopes = jax.jacfwd(parameter.constrain)(free).reshape(parameter.value.size, free.size)
        return jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(slopes, mode="r")))).sum()

    return space.each(of_one, x).sum()


def log_prior(prior: Any, parameters: dict[str, Parameter], template: Template | None) -> Staged:
    """The log density as a function of the named parameters."""
    if callable(prior):
        return stage(lambda p: jnp.sum(prior(in_users_form(template, p))), values_of(parameters))
    check_names("prior", prior, parameters)
    free = [name for name, own in parameters.items() if not isinstance(own, Fixed)]
    if lacking := [name for name in free if name not in prior]:
        raise ValueError(
            f"prior lacks {lacking}; give each a distribution, or hold it with jf.fixed"
        )

    def density(name: str, value: Array) -> Array:
        if callable(prior[name]) and not is_law(prior[name]):
            return jnp.sum(prior[name](value))
        law = cast(as_distribution(f"prior[{name!r}]", prior[name]), value.dtype)
        if law.shape != value.shape[value.ndim - len(law.shape) :]:
            raise ValueError(
                f"prior[{name!r}] draws the shape {law.shape}; {name} has {value.shape}"
            )
        return jnp.sum(law.log_prob(value))

    return stage(lambda p: sum(density(name, p[name]) for name in free), values_of(parameters))
