"""Parameters to be fitted: a starting value, and a map from free numbers onto what is allowed."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import real_array
from jaxfilter.core.pytree import Module, replace

# Below this share of its start, a positive parameter moves quadratically, not geometrically.
_KNEE = 3e-4


class Parameter(Module):
    """Any real number. Free numbers are scaled so that a step of 1 is a large one."""

    value: Float[Array, "..."]

    @property
    def has_unit(self) -> bool:
        """Whether that scale is known. For a plain number, it is only a guess from the start."""
        return type(self) is not Parameter

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.value.shape

    def starting_at(self, name: str, value: ArrayLike) -> Self:
        """The same constraint with another start."""
        value = _finite(name, value)
        if value.shape != self.value.shape:
            raise ValueError(f"{name} must have shape {self.value.shape}; got {value.shape}")
        moved = replace(self, value=value)
        moved.check(name)
        return moved

    def scaled_to(self, starts: Float[Array, "starts ..."]) -> Self:
        """The same constraint, in units that suit all of these starts."""
        return replace(self, value=jnp.abs(starts).min(0))

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return free * self._unit

    def unconstrain(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `constrain`."""
        return value / self._unit

    def offset(self, others: dict[str, Any]) -> ArrayLike | None:
        """What the other parameters add to its constrained value, if anything."""
        return None

    def spacing(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        """The distance over which the likelihood's curvature may change."""
        return jnp.maximum(jnp.abs(free), 1)

    def at_bound(self, free: Float[Array, "..."], curvature: Array) -> Bool[Array, "..."]:
        return jnp.zeros(free.shape, bool)

    def check(self, name: str) -> None:
        """Raise if the start is not allowed."""

    @property
    def _unit(self) -> Float[Array, "..."]:
        return jnp.where(self.value == 0, 1, jnp.abs(self.value))


class Fixed(Parameter):
    pass


class Unscaled(Parameter):
    """A leaf of a pytree, which an optimiser moves in its own units, as it would a network's."""

    @property
    def has_unit(self) -> bool:
        return False

    @property
    def _unit(self) -> Float[Array, "..."]:
        return jnp.ones_like(self.value)


class Positive(Parameter):
    """s sinh²x. Unlike eˣ it reaches 0, so an optimum there is found in a few steps."""

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return _KNEE * self.value * jnp.sinh(free) ** 2

    def unconstrain(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.arcsinh(jnp.sqrt(value / self.value / _KNEE))

    def spacing(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.clip(jnp.abs(free), jnp.finfo(free.dtype).eps, 1)

    def at_bound(self, free: Float[Array, "..."], curvature: Array) -> Bool[Array, "..."]:
        return (jnp.abs(free) < 1) & (free**2 * curvature < 1e-3)

    def check(self, name: str) -> None:
        if not is_traced(self) and not np.all(np.asarray(self.value) > 0):
            raise ValueError(f"{name} must be above 0; got {self.value}. For 0, use jf.fixed")


class Bounded(Parameter):
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.low + (self.high - self.low) * (1 + jnp.tanh(free)) / 2

    def unconstrain(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log((value - self.low) / (self.high - value)) / 2

    def at_bound(self, free: Float[Array, "..."], curvature: Array) -> Bool[Array, "..."]:
        return (jnp.abs(free) > 2) & (curvature < 1e-2)

    def check(self, name: str) -> None:
        if not is_traced(self) and not np.all((self.low < self.value) & (self.value < self.high)):
            raise ValueError(
                f"{name} must lie strictly between {self.low} and {self.high}; got {self.value}"
            )


class Period(Bounded):
    """Its frequency is searched, so that a long period is no further off than a short one."""

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return 1 / self._frequency.constrain(free)

    def unconstrain(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._frequency.unconstrain(1 / value)

    @property
    def _frequency(self) -> Bounded:
        return Bounded(1 / self.value, 1 / self.high, 1 / self.low)


class Precision(Positive):
    """Its reciprocal is searched, so that an optimum at infinity is found in a few steps."""

    def scaled_to(self, starts: Float[Array, "starts ..."]) -> Self:
        return replace(self, value=starts.max(0))

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return 1 / Positive(1 / self.value).constrain(free)

    def unconstrain(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return Positive(1 / self.value).unconstrain(1 / value)


class Stationary(Parameter):
    """AR coefficients, by way of their partial autocorrelations (the Levinson recursion)."""

    def constrain(self, free: Float[Array, " p"]) -> Float[Array, " p"]:
        return from_partials(jnp.tanh(free))

    def unconstrain(self, value: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.arctanh(_partials(value))

    def at_bound(self, free: Float[Array, " p"], curvature: Array) -> Bool[Array, " p"]:
        return (jnp.abs(free) > 2) & (curvature < 1e-2)

    def check(self, name: str) -> None:
        _check_roots(name, self.value, -1)


class Invertible(Parameter):
    """MA coefficients. The sine reaches a unit root, where an optimum often lies."""

    def constrain(self, free: Float[Array, " q"]) -> Float[Array, " q"]:
        return -from_partials(jnp.sin(free))

    def unconstrain(self, value: Float[Array, " q"]) -> Float[Array, " q"]:
        return jnp.arcsin(_partials(-value))

    def spacing(self, free: Float[Array, " q"]) -> Float[Array, " q"]:
        return jnp.full_like(free, 0.3)

    def at_bound(self, free: Float[Array, " q"], curvature: Array) -> Bool[Array, " q"]:
        return (jnp.cos(free) ** 2 < 0.1) & (jnp.cos(free) ** 2 * curvature < 1e-2)

    def check(self, name: str) -> None:
        _check_roots(name, self.value, 1)


def from_partials(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    coefficients = partials[:0]
    for partial in partials:
        coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def _partials(coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
    partials = []
    while len(coefficients):
        partials.append(last := coefficients[-1])
        coefficients = (coefficients[:-1] + last * coefficients[-2::-1]) / (1 - last**2)
    return jnp.stack(partials[::-1])


def _check_roots(name: str, value: Any, sign: int) -> None:
    kind, region = ("AR", "stationary") if sign < 0 else ("MA", "invertible")
    if value.ndim != 1 or not value.size:
        raise ValueError(f"{name} must be a vector of {kind} coefficients; got {value.shape}")
    if is_traced(value):
        return
    radius = np.abs(np.roots([1, *sign * np.asarray(value)])).max(initial=0)
    if radius >= 1 - 1e-12:
        raise ValueError(
            f"{name} is outside the {region} region: {value} has a root of modulus "
            f"{radius:g}, and each must be below 1"
        )


def positive(start: ArrayLike) -> Parameter:
    """A parameter that is 0 or more, such as a variance. Start it at about the right size.

    Args:
        start: Above 0. An array gives one parameter for each entry.

    Returns:
        An entry for the `start` of `jf.fit`.

    Example:
        >>> start = {"q": jf.positive(0.1)}
    """
    return _checked("the start of jf.positive", Positive, start)


def bounded(start: ArrayLike, low: ArrayLike, high: ArrayLike) -> Parameter:
    """A parameter between two finite bounds.

    Args:
        start: Strictly between the bounds.
        low, high: The bounds.

    Returns:
        An entry for the `start` of `jf.fit`.

    Example:
        >>> start = {"phi": jf.bounded(0.5, -1.0, 1.0)}
    """
    return _checked(
        "the start of jf.bounded", Bounded, start, _finite("low", low), _finite("high", high)
    )


def stationary(start: ArrayLike) -> Parameter:
    """The coefficients φ₁ … φₚ of a stationary autoregression, as a vector.

    Args:
        start: (p,), inside the stationary region.

    Returns:
        An entry for the `start` of `jf.fit`.

    Example:
        >>> start = {"ar": jf.stationary([0.5, 0.2])}
    """
    return _checked("the start of jf.stationary", Stationary, start)


def fixed(value: ArrayLike) -> Parameter:
    """A parameter that is held at `value`.

    Args:
        value: A number or an array.

    Returns:
        An entry for the `start` of `jf.fit`.

    Example:
        >>> start = {"noise_var": jf.fixed(0.0)}
    """
    return _checked("the value of jf.fixed", Fixed, value)


def as_parameter(name: str, start: Any) -> Parameter:
    return start if isinstance(start, Parameter) else _checked(name, Parameter, start)


def _checked(name: str, kind: type[Parameter], start: ArrayLike, *limits: Any) -> Parameter:
    parameter = kind(_finite(name, start), *limits)
    parameter.check(name)
    return parameter


def _finite(name: str, value: Any) -> Any:
    array = real_array(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {array}")
    return array
