"""`jf.Extended` and `jf.Unscented`: the Kalman recursions on a model made linear at each step."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.backend.tracing import came_from_diag
from jaxfilter.core import circle
from jaxfilter.core.checks import whole_number
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import cast, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure, first_of
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.transformed import Transformed
from jaxfilter.gaussian import step as kalman
from jaxfilter.gaussian.filtering import Filtered
from jaxfilter.gaussian.step import Gaussian
from jaxfilter.gaussian.system import Steps, System, as_covariance
from jaxfilter.methods.gate import read_gate, with_gate
from jaxfilter.methods.general import GeneralMethod
from jaxfilter.methods.kalman import Kalman, lean
from jaxfilter.methods.linearised.rules import Affine, Noisy, SigmaPoints, by_slope
from jaxfilter.models.state_space import StateSpace, is_simulated

_MOST_ITERATIONS = 1000
_SIMULATED = "a jf.Simulator has no moments to linearise; use jf.Particle or jf.Ensemble"


class Approximation(NamedTuple):
    state: Gaussian
    has_variances: Bool[Array, ""]


class Linearised(GeneralMethod):
    _: KW_ONLY
    iterations: int = static(default=1)
    gate: float | None = static(default=None)

    is_small: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(iterations=whole_number("iterations", self.iterations, most=_MOST_ITERATIONS))
        self._set(gate=read_gate(self.gate))

    def check(self, model: Any, streaming: bool) -> None:
        super().check(model, streaming)
        if is_simulated(model) and model.transition_law is None:
            raise ValueError(_SIMULATED)

    def for_model(self, model: Any, dtype: Any) -> Any:
        return with_gate(self)

    @abstractmethod
    def _fit(self, function: Noisy, mean: Array, cov: Array) -> Affine:
        """The affine function that stands for `function` about this Gaussian."""

    def start(self, model: StateSpace, key: Key) -> Approximation:
        mean, cov = self._moments(model.initial, model.dtype)
        noise = (
            model.transition_law(mean, jnp.int32(0))
            if model.transition_law
            else model.transition_noise
        )
        laws = model.initial, noise, model.observe(mean, jnp.int32(0))
        finite = jnp.all(jnp.array([law.has_variance() for law in laws]))
        return Approximation(Gaussian(mean, cov), finite)

    def step(
        self, model: StateSpace, belief: Approximation, y: Observation, t: Time
    ) -> tuple[Approximation, Estimate]:
        return self._advance(model, belief, y, t)[:2]

    def _advance(
        self, model: StateSpace, belief: Approximation, y: Observation, t: Time
    ) -> tuple[Approximation, Estimate, dict[str, Any]]:
        """Also returns the linear system of this time step."""
        transition = self.linearised_transition(model, belief.state, t)

        def laid_out(observation: dict[str, Any]) -> Steps:
            return kalman.laid_out(_system(belief.state, transition | observation), y)

        predicted = kalman.predict(
            laid_out({"H": None, "R": Diagonal(jnp.ones_like(y))}), belief.state
        )

        def update(about: Gaussian) -> tuple[Gaussian, Filtered, dict[str, Any]]:
            """The prediction is updated once, whichever point the observation is made linear at."""
            value, H, R = self._linearised_observation(model, about, t)
            if (periods := model.observe(about.mean, t).periods) is not None:
                value = circle.nearest(value, jnp.where(jnp.isnan(y), value, y), periods)
            observation = {"H": H, "d": value - (H * about.mean).sum(1), "R": _as_noise(R)}
            return *kalman.update(laid_out(observation), predicted), observation

        about = predicted
        if more := self.iterations - 1:
            about = lax.scan(lambda about, _: (update(about)[0], None), about, length=more)[0]
        state, filtered, observation = update(about)
        term = filtered.sums().log_likelihood()
        extras = {"residuals": filtered.residuals(), "log_likelihoods": term}
        return (
            belief._replace(state=state),
            Estimate(*state, term, extras),
            transition | observation,
        )

    def linearised_transition(self, model: StateSpace, state: Gaussian, t: Time) -> dict[str, Any]:
        """The transition is a function of the state and the noise together."""
        (mean, cov), size = state, model.state_size
        if (law := model.transition_law) is not None:

            def moments(x: Array) -> tuple[Array, Array]:
                value, noise = self._moments(law(x, t), x.dtype)
                return circle.nearest(value, x, model.periods), noise

            value, F, Q = self._fit(moments, mean, cov)
        else:
            centre, spread = self._moments(model.transition_noise, mean.dtype)

            def move(both: Array) -> tuple[Array, Array]:
                return model.move(both[:size], both[size:], t), jnp.zeros_like(cov)

            value, slope, misfit = self._fit(
                move, jnp.append(mean, centre), block_diag(cov, spread)
            )
            F, Q = slope[:, :size], _sandwich(slope[:, size:], spread) + misfit
        value, Q = circle.nearest(value, 0, model.periods), _as_noise(Q)
        return {"F": F, "c": value - (F * mean).sum(1), "Q": Q}

    def _linearised_observation(self, model: StateSpace, state: Gaussian, t: Time) -> Affine:
        centre = model.observe(state.mean, t)

        def moments(x: Array) -> tuple[Array, Array]:
            value, noise = self._moments(model.observe(x, t), x.dtype)
            if centre.periods is None:
                return value, noise
            return circle.nearest(value, centre.mean, centre.periods), noise

        return self._fit(moments, *state)

    def _moments(self, law: Distribution, dtype: Any) -> tuple[Float[Array, " n"], Array]:
        """The mean and covariance. Noise that enters through a function is made linear too."""
        if not isinstance(law, Transformed):
            return cast((jnp.ravel(law.mean), law.covariance()), dtype)
        centre, spread = self._moments(law.noise, dtype)

        def forward(w: Array) -> tuple[Array, Array]:
            return law.forward(w.reshape(law.shape)).ravel().astype(dtype), jnp.zeros_like(spread)

        value, slope, misfit = self._fit(forward, centre, spread)
        return value, _sandwich(slope, spread) + misfit

    def predict_observation(
        self, model: StateSpace, belief: Approximation, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, Array]:
        value, H, R = self._linearised_observation(model, belief.state, t)
        return value, _sandwich(H, belief.state.cov) + R

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        system, status = self._along(model, y)
        result = lean(Kalman()).smooth(system, y, None, save)
        return replace(result, status=first_of(status, result.status))

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        system, status = self._along(model, y)
        paths, own = Kalman().sample(system, y, n, key)
        return paths, first_of(status, own)

    def _along(self, model: Any, y: Data) -> tuple[System, Int[Array, ""]]:
        """The time-varying linear system that the filter ran on."""
        general = self.prepare(model, y.dtype)

        def step(belief: Approximation, now: tuple[Observation, Time]) -> Any:
            return self._advance(general, belief, *now)[::2]

        first = self.start(general, None)
        last, arrays = lax.scan(step, first, (y, jnp.arange(len(y), dtype=jnp.int32)))
        return _system(first.state, {n: PerStep(x) for n, x in arrays.items()}), self.status(last)

    def status(self, belief: Approximation) -> Int[Array, ""]:
        return first_failure((~belief.has_variances, Status.NO_VARIANCE))


class Extended(Linearised):
    """The extended Kalman filter and smoother. Jacobians, in the noise too, come from autodiff.

    Args:
        iterations: With more than 1, the observation is made linear again at the updated mean.
        gate: The share of true observations to keep, such as 0.999. One that is further from its
            prediction is skipped, and marked in `gated`.

    Example:
        >>> model = jf.examples.nonlinear_growth()
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.Extended()).mean.shape
        (3, 1)
    """

    def _fit(self, function: Noisy, mean: Array, cov: Array) -> Affine:
        return by_slope(function, mean, cov)


class Unscented(Linearised):
    """The unscented Kalman filter and smoother, with sigma points over the state and the noise.

    Args:
        iterations: With more than 1, the observation is fitted again over the updated distribution.
        alpha, beta, kappa: The usual scaling. By default kappa is 3 - d, but not below 0.
        gate: As for `jf.Extended`.

    Example:
        >>> model = jf.examples.nonlinear_growth()
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.Unscented()).mean.shape
        (3, 1)
    """

    _: KW_ONLY
    alpha: float = static(default=1.0)
    beta: float = static(default=0.0)
    kappa: float | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (
            0 < self.alpha < math.inf
            and math.isfinite(self.beta)
            and -1 < (self.kappa or 0) < math.inf
        ):
            raise ValueError(f"alpha must be above 0, kappa above -1, and all finite; got {self}")

    def _fit(self, function: Noisy, mean: Array, cov: Array) -> Affine:
        return SigmaPoints(self.alpha, self.beta, self.kappa)(function, mean, cov)


def _system(prior: Gaussian, arrays: dict[str, Any]) -> System:
    full = Pattern.of(np.ones(prior.cov.shape), prior.cov.shape)
    known: Any = {"nonzero": full, "diffuse": (False,) * len(prior.mean), "may_be_wide": True}
    return System(**arrays | known, initial_mean=prior.mean, initial_cov=prior.cov)


def _as_noise(cov: Float[Array, "n n"]) -> Any:
    return as_covariance(cov, cov.size == 1 or came_from_diag(cov))


def _sandwich(left: Float[Array, "n k"], middle: Float[Array, "k k"]) -> Float[Array, "n n"]:
    """Under `vmap`, a matrix product of 1 × 1 matrices is far slower than multiplying them."""
    return left * middle * left.T if middle.size == 1 else left @ middle @ left.T
