"""The Gaussian model with the same mode and curvature (Durbin and Koopman 2012, §10.6)."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.backend.derivatives import jvp_of_moving
from jaxfilter.backend.tracing import full_precision
from jaxfilter.core import linalg
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep, all_rows
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Save
from jaxfilter.core.types import Data
from jaxfilter.gaussian.system import System
from jaxfilter.methods.kalman import Kalman, lean
from jaxfilter.models.glm import Response, Values

MOST_ITERATIONS = 60
# Further than this from where it is taken, a quadratic says little of an exponential.
LONGEST_STEP = 2.0

EXACT = lean(Kalman())


class Observations(NamedTuple):
    """With harmless numbers where they are not `seen`."""

    response: Response
    y: Values
    seen: Bool[Array, "..."]

    def around(self, signal: Values) -> "Expansion":
        return Expansion(self, signal, *self.response.slopes(signal, self.y))

    def log_density(self, signal: Values) -> Values:
        return jnp.where(self.seen, self.response.law(signal).log_prob(self.y), 0)


class Expansion(NamedTuple):
    """log p(y | θ) to second order, which is as if θ had been seen with Gaussian noise."""

    data: Observations
    signal: Values
    score: Values
    precision: Values

    @property
    def y(self) -> Values:
        return jnp.where(self.data.seen, self.signal + self.score / self.precision, jnp.nan)

    def system(self, system: System) -> System:
        noise = Diagonal(1 / self.precision)
        return replace(system, R=PerStep(noise) if self.signal.ndim == 2 else noise)

    def log_ratio(self, signal: Values) -> Values:
        """log p(y | θ) less the log density of the Gaussian stand-ins for y."""
        distance = self.signal - signal + self.score / self.precision
        normal = jnp.log(self.precision / (2 * math.pi)) - self.precision * distance**2
        return self.data.log_density(signal) - jnp.where(self.data.seen, normal / 2, 0)


def with_offset(system: System, values: Values) -> Values:
    return values if system.d is None else values + all_rows(system.d)


def _newton(system: System, data: Observations, signal: Data) -> Data:
    """A Newton step on the log posterior is a smoother's pass over the expansion."""
    expansion, H = data.around(signal), getattr(system.H, "rows", system.H)
    smoothed = EXACT.smooth(expansion.system(system), expansion.y, None, Save("mean", readout=H))
    return jnp.where(data.seen, with_offset(system, smoothed.mean), signal)


@jax.custom_jvp
@full_precision
def mode(system: System, data: Observations) -> Data:
    """The most likely signal where it is seen. It is NaN if there is none."""
    tolerance = linalg.epsilon(data.y) ** (1 / 3)

    def iterate(state: tuple[Data, Array, Array]) -> tuple[Data, Array, Array]:
        signal, _, count = state
        step = _newton(system, data, signal) - signal
        return signal + jnp.clip(step, -LONGEST_STEP, LONGEST_STEP), jnp.abs(step).max(), count + 1

    first = data.response.linked(data.y), jnp.full((), jnp.inf, data.y.dtype), jnp.int32(0)
    signal, last, _ = lax.while_loop(
        lambda state: (state[1] > tolerance) & (state[2] < MOST_ITERATIONS), iterate, first
    )
    return jnp.where(last <= tolerance, signal, jnp.nan)


@functools.partial(mode.defjvp, symbolic_zeros=True)
@full_precision
def _mode_jvp(primals: Any, tangents: Any) -> tuple[Data, Data]:
    """At the mode, a Newton step does not depend on where it starts, so it has the derivative."""
    signal = mode(*primals)
    return signal, jvp_of_moving(functools.partial(_newton, signal=signal), primals, tangents)[1]
