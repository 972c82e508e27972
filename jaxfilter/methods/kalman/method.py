"""`jf.Kalman`: the exact method for a linear Gaussian model."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxfilter.core import linalg
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.loops import PerRow
from jaxfilter.core.method import Key, Method, Row, Rows, Time
from jaxfilter.core.operands import dense
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.methods.kalman import forward, likelihood, opening, parallel, smoothing
from jaxfilter.methods.kalman.forward import Belief
from jaxfilter.methods.kalman.likelihood import Settings
from jaxfilter.methods.kalman.system import Components, System, convert, lay_out, stacked
from jaxfilter.methods.kalman.tally import Tally
from jaxfilter.models.linear import LinearGaussian


class Kalman(Method):
    """The Kalman filter and smoother, with exact diffuse starts.

    Args:
        burn_in: How many first rows to filter but leave out of the likelihood.
        concentrate: Take Q, R and P₀ as known only up to a common factor σ², and use the σ² that
            maximises the likelihood. Results then report it as `scale`.
        square_root: Carry a factor of the covariance in every row. It is slower, and is the
            default in float32. In float64, a plain call turns to it when it has to.
        parallel: Use associative scans, whose depth is log T. They do more work in all, so they
            suit a few long series on an accelerator.
    """

    _: KW_ONLY
    burn_in: int = static(default=0)
    concentrate: bool = static(default=False)
    square_root: bool | None = static(default=None)
    parallel: bool = static(default=False)

    _has_opening: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(burn_in=whole_number("burn_in", self.burn_in, least=0))
        self._set(parallel=flag("parallel", self.parallel))
        self._set(concentrate=flag("concentrate", self.concentrate))
        if self.square_root is not None:
            self._set(square_root=flag("square_root", self.square_root))
        if self.parallel and self.square_root:
            raise ValueError("parallel=True has no square-root form; leave out square_root")

    def prepare(self, model: LinearGaussian, dtype: Any) -> System:
        return lay_out(model._resolved(dtype))

    def start(self, model: System, key: Key) -> Belief:
        return opening.begin(model, self._has_root(model.initial_mean))

    def step(self, model: System, belief: Belief, y: Row, t: Time) -> tuple[Belief, Estimate]:
        belief, innovations = forward.advance(model, belief, y)
        mean, cov = map(dense, belief.state)
        return belief, self._estimate(mean, cov, innovations, t)

    def _opening_step(
        self, model: System, belief: Belief, y: Row, t: Time
    ) -> tuple[Belief, Estimate]:
        belief, innovations, details = opening.advance(model, belief, y, self._has_root(y))
        estimate = self._estimate(*opening.moments(belief), innovations, t)
        return opening.close(belief, details.closes), estimate

    def _in_opening(self, model: System, belief: Belief) -> Bool[Array, ""]:
        return opening.in_opening(model, belief)

    def predict_observation(
        self, model: System, belief: Belief, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, Array]:
        mean, cov = opening.moments(belief, model.H)
        return mean if model.d is None else mean + model.d, cov + model.R

    def log_likelihood(self, model: LinearGaussian, y: Rows, key: Key) -> tuple[Array, Array]:
        value = likelihood.log_likelihood(self._settings(y), model._resolved(y.dtype), y)
        return value, jnp.int32(Status.OK)

    def filter(self, model: LinearGaussian, y: Rows, key: Key, save: Save) -> Result:
        model, scale = self._scaled(model, y)
        result = super().filter(model, y, key, save)
        return replace(result, extras=result.extras | scale)

    def forecast(self, model: LinearGaussian, y: Rows, steps: int, key: Key, save: Save) -> Result:
        model, scale = self._scaled(model, y)
        return replace(super().forecast(model, y, steps, key, save), extras=scale)

    def smooth(self, model: LinearGaussian, y: Rows, key: Key, save: Save) -> Result:
        model, scale = self._scaled(model, y)
        smoothed = smoothing.smooth(self._settings(y), lay_out(model), y, save)
        status = first_failure((smoothed.imprecise, Status.PRECISION_LOST))
        return self._result(smoothed.rows, save, smoothed.log_likelihood, status, scale)

    def sample(
        self, model: LinearGaussian, y: Rows, n: int, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        return smoothing.sample(self._settings(y), self._scaled(model, y)[0], y, n, key)

    def _has_root(self, like: Array) -> bool:
        if self.square_root is None:
            return like.dtype.itemsize < 8 and not self.parallel
        return self.square_root

    def _settings(self, y: Rows) -> Settings:
        options = {"parallel": self.parallel, "checkpoint": self._checkpoint}
        return Settings(self.burn_in, self.concentrate, self._has_root(y), **options)

    def _run(
        self, model: System, belief: Belief, y: Rows, keep: Any = None, start: int = 0
    ) -> tuple[Belief, Array, Any]:
        if not self.parallel:
            return super()._run(model, belief, y, keep, start)
        steps: Any = self._transition(keep)
        carry, inputs = (belief, jnp.zeros((), y.dtype)), (self, model, PerRow(y))
        (belief, total), kept = parallel.scan(steps, carry, inputs, lambda x: x[1:], start, len(y))
        return belief, total, kept

    def _check(self, model: Any, streaming: bool = False) -> None:
        if not isinstance(model, LinearGaussian):
            raise TypeError(f"jf.Kalman needs a jf.LinearGaussian; got {type(model).__name__}")
        if streaming and self.concentrate:
            raise ValueError("concentrate=True needs all of y at once, so it cannot stream")

    def _retry(self, status: Status) -> Method | None:
        helps = status in (Status.PRECISION_LOST, Status.NOT_FINITE) and not self.square_root
        return replace(self, square_root=True, parallel=False) if helps else None

    def _scaled(self, model: LinearGaussian, y: Rows) -> tuple[LinearGaussian, dict[str, Array]]:
        """The resolved model, with its covariances multiplied by σ² if that is concentrated out."""
        model = model._resolved(y.dtype)
        if not self.concentrate:
            return model, {}
        scale = likelihood.tally(self._settings(y), lay_out(model), y).scale(concentrate=True)
        names = "transition_cov", "observation_cov", "initial_cov"
        return replace(model, **{n: getattr(model, n) * scale for n in names}), {"scale": scale}

    def _estimate(self, mean: Array, cov: Array, innovations: Components, t: Time) -> Estimate:
        tally = Tally.empty(mean.dtype).add(innovations, not self.burn_in or t >= self.burn_in)
        weighted, precision = stacked(
            convert(lambda new: (new.weighted, new.precision), innovations)
        )
        counts = (precision > 0) & (t >= self.burn_in)
        residuals = weighted * linalg.reciprocal(linalg.root(precision), counts)
        row = tally.log_likelihood()
        extras = {"residuals": jnp.where(counts, residuals, jnp.nan), "log_likelihoods": row}
        return Estimate(mean, cov, row, extras)
