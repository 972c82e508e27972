"""`jf.Extended` and `jf.Unscented`: the Kalman recursions on a model made linear in each row."""

import math
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.batching import vectorised
from jaxfilter.core.checks import whole_number
from jaxfilter.core.method import Key, Method, Row, Rows, Time, cast
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.transformed import Transformed
from jaxfilter.gaussian import recursions
from jaxfilter.gaussian.filtering import Filtered
from jaxfilter.gaussian.information import Innovations
from jaxfilter.gaussian.system import observe
from jaxfilter.methods.general import GeneralMethod
from jaxfilter.methods.kalman import Kalman
from jaxfilter.methods.linearised.rules import Affine, Noisy, SigmaPoints, by_slope
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.state_space import State, StateSpace

_MOST_ITERATIONS = 1000


class Gaussian(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]


class _Belief(NamedTuple):
    state: Gaussian
    has_variances: Bool[Array, ""]


class _Linearised(GeneralMethod):
    _: KW_ONLY
    iterations: int = static(default=1)

    def __post_init__(self) -> None:
        self._set(iterations=whole_number("iterations", self.iterations, most=_MOST_ITERATIONS))

    def _fit(self, function: Noisy, mean: Array, cov: Array) -> Affine:
        raise NotImplementedError

    def start(self, model: StateSpace, key: Key) -> _Belief:
        mean, cov = self._moments(model.initial, model.dtype)
        laws = model.initial, model.transition_noise, model._observe(mean, jnp.int32(0))
        finite = jnp.all(jnp.array([law._has_variance() for law in laws]))
        return _Belief(Gaussian(mean, cov), finite)

    def step(self, model: StateSpace, belief: _Belief, y: Row, t: Time) -> tuple[_Belief, Estimate]:
        return self._advance(model, belief, y, t)[:2]

    def _advance(
        self, model: StateSpace, belief: _Belief, y: Row, t: Time
    ) -> tuple[_Belief, Estimate, dict[str, Array]]:
        """Also returns this row of the linear model, as arguments of `LinearGaussian`."""
        size = model.state_size
        blank = {
            "observation": jnp.zeros((1, size), y.dtype),
            "observation_cov": jnp.ones((), y.dtype),
        }
        motion = self._motion(model, belief.state, t)

        def laid_out(sight: dict[str, Array], y: Row) -> Any:
            system = _linear(motion | sight, y.dtype)._system(y.dtype)
            return loops.at_row(observe(system, y[None], ~jnp.isnan(y[None])).prepared(), 0)

        step = laid_out(blank, y[:1])
        (mean,) = recursions.predict_means(step, (belief.state.mean[:, None],))
        predicted = Gaussian(mean[:, 0], recursions.predict(step, belief.state.cov))

        def update(about: Gaussian) -> tuple[Gaussian, Innovations, dict[str, Array]]:
            """The prediction is updated once, whichever point the observation is made linear at."""
            mean, cov = about
            value, slope, noise = self._sight(model, mean, cov, t)
            sight = {
                "observation": slope,
                "observation_offset": value - (slope * mean).sum(1),
                "observation_cov": noise,
            }
            step = laid_out(sight, y)
            cov, gains = recursions.update(step, predicted.cov)
            (mean,), (errors,) = recursions.update_means(step, gains, (predicted.mean[:, None],))
            precisions = jnp.where(step.observed & (gains.precision == 0), jnp.nan, gains.precision)
            return Gaussian(mean[:, 0], cov), Innovations.plain(errors, precisions), sight

        about = predicted
        if self.iterations > 1:
            about = lax.scan(lambda g, _: (update(g)[0], None), about, length=self.iterations - 1)[
                0
            ]
        state, innovations, sight = update(about)
        filtered = Filtered(innovations, jnp.zeros(len(y), bool), None)
        total = filtered.sums().log_likelihood()
        estimate = Estimate(
            *state, total, {"residuals": filtered.residuals(), "log_likelihoods": total}
        )
        return belief._replace(state=state), estimate, motion | sight

    def _motion(self, model: StateSpace, state: Gaussian, t: Time) -> dict[str, Array]:
        """The transition is a function of the state and the noise together."""
        (mean, cov), size = state, model.state_size
        centre, spread = self._moments(model.transition_noise, mean.dtype)

        def move(both: Array) -> tuple[Array, Array]:
            return model._move(both[:size], both[size:], t), jnp.zeros_like(cov)

        value, slope, misfit = self._fit(move, jnp.append(mean, centre), block_diag(cov, spread))
        F, G = slope[:, :size], slope[:, size:]
        return {
            "transition": F,
            "transition_offset": value - (F * mean).sum(1),
            "transition_cov": _sandwich(G, spread) + misfit,
        }

    def _sight(self, model: StateSpace, mean: State, cov: Array, t: Time) -> Affine:
        return self._fit(lambda x: self._moments(model._observe(x, t), x.dtype), mean, cov)

    def _moments(self, law: Distribution, dtype: Any) -> tuple[Float[Array, " n"], Array]:
        """The mean and covariance. Noise that enters through a function is made linear too."""
        if not isinstance(law, Transformed):
            return cast((jnp.ravel(law.mean), law._covariance()), dtype)
        centre, spread = self._moments(law.noise, dtype)

        def forward(w: Array) -> tuple[Array, Array]:
            return law.forward(w.reshape(law.shape)).ravel().astype(dtype), jnp.zeros_like(spread)

        value, slope, misfit = self._fit(forward, centre, spread)
        return value, _sandwich(slope, spread) + misfit

    def predict_observation(
        self, model: StateSpace, belief: _Belief, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, Array]:
        mean, cov = belief.state
        value, slope, noise = self._sight(model, mean, cov, t)
        return value, _sandwich(slope, cov) + noise

    def _run(self, model: Any, belief: Any, y: Rows, keep: Any = None, start: int = 0) -> Any:
        def run(method: Method, model: Any, belief: Any, y: Rows) -> Any:
            return Method._run(method, model, belief, y, keep, start)

        return vectorised(run, self, model, belief, y)

    def smooth(self, model: Any, y: Rows, key: Key, save: Save) -> Result:
        linear, status = self._along(model, y)
        result = Kalman(_may_share=False).smooth(linear, y, None, save)
        return replace(result, status=first_failure((status != 0, status), (True, result.status)))

    def sample(self, model: Any, y: Rows, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        linear, status = self._along(model, y)
        paths, own = Kalman().sample(linear, y, n, key)
        return paths, first_failure((status != 0, status), (True, own))

    def _along(self, model: Any, y: Rows) -> tuple[LinearGaussian, Int[Array, ""]]:
        """The time-varying linear model that the filter ran on."""
        general = self.prepare(model, y.dtype)

        def step(belief: _Belief, row: tuple[Row, Time]) -> Any:
            return self._advance(general, belief, *row)[::2]

        first = self.start(general, None)
        last, rows = lax.scan(step, first, (y, jnp.arange(len(y), dtype=jnp.int32)))
        prior = dict(zip(("initial_mean", "initial_cov"), first.state, strict=True))
        return _linear(rows | prior, y.dtype), self._status(last)

    def _status(self, belief: _Belief) -> Int[Array, ""]:
        return first_failure((~belief.has_variances, Status.NO_VARIANCE))


class Extended(_Linearised):
    """The extended Kalman filter and smoother. Jacobians, in the noise too, come from autodiff.

    Args:
        iterations: With more than 1, the observation is made linear again at the updated mean.
    """

    def _fit(self, function: Noisy, mean: Array, cov: Array) -> Affine:
        return by_slope(function, mean, cov)


class Unscented(_Linearised):
    """The unscented Kalman filter and smoother, with sigma points over the state and the noise.

    Args:
        iterations: With more than 1, the observation is fitted again over the updated distribution.
        alpha, beta, kappa: The usual scaling. By default kappa is 3 - d, but not below 0.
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


def _linear(arrays: dict[str, Array], dtype: Any) -> LinearGaussian:
    size = arrays["transition"].shape[-1]
    prior = {"initial_cov": jnp.zeros((size, size), dtype)}
    return LinearGaussian(**prior | arrays)._resolved(dtype)


def _sandwich(left: Float[Array, "n k"], middle: Float[Array, "k k"]) -> Float[Array, "n n"]:
    """Under `vmap`, a matrix product of 1 × 1 matrices is far slower than multiplying them."""
    return left * middle * left.T if middle.size == 1 else left @ middle @ left.T
