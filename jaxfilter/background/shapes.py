"""The phase θ(n) of (2.2), and the shapes f(θ) of (3.3). Angles are in degrees."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxfilter.backend import series
from jaxfilter.backend.staging import Staged, stage
from jaxfilter.core import checks

Shape = Callable[[Array], Array]
ShapeChoice = str | Shape | Sequence[str | Shape]

MOST_SHAPES = 16
KNOTS = 36  # of the estimated shape, evenly spaced from -180°


class Spin(NamedTuple):
    """The phase, by its value in the middle of the record, where it is best determined."""

    rate: Float[Array, ""]  # degrees a row
    middle: Float[Array, ""]

    @classmethod
    def starting_at(cls, rate: Array, first: Any, rows: int) -> "Spin":
        return cls(rate, first + rate * (rows + 1) / 2)

    def first(self, rows: int) -> Float[Array, ""]:
        """θ₀: the phase one row before the first, as n counts from 1."""
        return wrapped(self.middle - self.rate * (rows + 1) / 2)

    def phases(self, rows: int) -> Float[Array, " T"]:
        steps = jnp.arange(rows, dtype=self.rate.dtype) - (rows - 1) / 2
        return wrapped(self.middle + self.rate * steps)


def wrapped(degrees: Array) -> Array:
    """In (-180, 180]."""
    return degrees - 360 * jnp.ceil(degrees / 360 - 0.5)


def direction(weights: Array, degrees: Array) -> Float[Array, ""]:
    """That of a weighted sum of unit arrows. A TPU has no complex float64 to find it by."""
    sine, cosine = ((weights * f(jnp.radians(degrees))).sum() for f in (jnp.sin, jnp.cos))
    return jnp.degrees(jnp.arctan2(sine, cosine))


def _sine(phases: Array) -> Array:
    return series.sine(jnp.radians(90 - jnp.abs(phases)))


def _cos(phases: Array) -> Array:
    return jnp.maximum(_sine(phases), 0)


def _cos2(phases: Array) -> Array:
    return _cos(phases) ** 2


def through_knots(knots: Float[Array, " knots"], phases: Array) -> Array:
    place = (phases + 180) * (KNOTS / 360)
    left = jnp.floor(place).astype(jnp.int32)
    low, high = knots[left % KNOTS], knots[(left + 1) % KNOTS]
    return low + (place - left) * (high - low)


def piecewise_index(choice: ShapeChoice) -> int | None:
    listed = list(choice) if isinstance(choice, list | tuple) else [choice]
    return listed.index("piecewise") if "piecewise" in listed else None


# The search for the piecewise-linear shape starts from a half-wave.
NAMED = {"cos": _cos, "cos2": _cos2, "wave": _sine, "piecewise": _cos}


def read_shapes(choice: ShapeChoice, dtype: Any) -> tuple[Shape, ...]:
    """Each shape as a pytree, so that a new lambda neither compiles again nor goes stale."""
    listed = list(choice) if isinstance(choice, list | tuple) else [choice]
    checks.whole_number("the number of shapes", len(listed), most=MOST_SHAPES)

    def read(shape: Any) -> Shape:
        if not callable(shape):
            return Partial(NAMED[checks.one_of("shape", shape, NAMED)])
        staged = stage(shape, jax.ShapeDtypeStruct((), dtype))
        if getattr(staged.outputs, "shape", None) != ():
            raise ValueError(f"shape must map a phase to one number; got {staged.outputs}")
        return Partial(_at_each, staged)

    return tuple(map(read, listed))


def _at_each(shape: Staged, phases: Array) -> Array:
    return jax.vmap(shape)(phases).astype(phases.dtype)
