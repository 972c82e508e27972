"""`jf.Laplace`: the method for a `jf.DynamicGLM`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core import linalg, loops, weighted
from jaxfilter.core.checks import whole_number
from jaxfilter.core.loops import PerStep, all_rows
from jaxfilter.core.method import Method, with_future
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure, first_of
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.gaussian.filtering import Augmented
from jaxfilter.gaussian.system import System
from jaxfilter.methods.laplace.approximation import (
    EXACT,
    LONGEST_STEP,
    Expansion,
    Observations,
    mode,
    with_offset,
)
from jaxfilter.methods.laplace.prediction import normal_nodes, predicted
from jaxfilter.models.glm import LinearGLM, Response
from jaxfilter.smc.weights import Weights

MOST_DRAWS = 1_000_000
# So that `interval()` works on a forecast, at the usual coverages, when no quantiles were asked.
_USUAL_LEVELS = 0.025, 0.05, 0.1, 0.5, 0.9, 0.95, 0.975
_ITERATIONS_IN_A_STEP = 20

Parts = tuple[System, Response]


class Laplace(Method):
    """The Gaussian approximation at the posterior mode of the signal.

    `jf.filter` and streams approximate each update in turn, as they may use no later data.

    Args:
        draws: Above 0, correct the approximation by importance sampling with this many paths.

    Example:
        >>> model = jf.DynamicGLM(jf.components.Trend(), "poisson").build({"trend_var": 0.1})
        >>> jf.smooth(model, [3.0, 0.0, 4.0], jf.Laplace()).mean.shape
        (3, 1)
    """

    gaussian: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True
    has_residuals: ClassVar[bool] = True

    draws: int = static(default=0)

    def __post_init__(self) -> None:
        self._set(draws=whole_number("draws", self.draws, 0, MOST_DRAWS))

    @property
    def needs_key(self) -> bool:  # type: ignore[override]
        return self.draws > 0

    def check(self, model: Any, streaming: bool) -> None:
        if not isinstance(model, LinearGLM):
            raise TypeError(
                f"jf.Laplace needs a model from jf.DynamicGLM; got {type(model).__name__}"
            )

    def prepare(self, model: LinearGLM, dtype: Any) -> Parts:
        return model.parts(dtype)

    def start(self, model: Parts, key: Key) -> Augmented:
        return EXACT.start(model[0], None)

    def step(
        self, model: Parts, belief: Augmented, y: Observation, t: Time
    ) -> tuple[Augmented, Estimate]:
        system, data = model[0], Observations(*model[1].where_seen(y))
        ahead = EXACT.step(system, belief, y + jnp.nan, t)[0]
        mean, cov = EXACT.predict_observation(system, ahead, t, ())
        is_known = jnp.isfinite(var := linalg.diagonal(cov))
        var, linked = jnp.where(is_known, var, 0), data.response.linked(data.y)

        def newton(signal: Array, _: Array) -> tuple[Array, None]:
            score, precision = data.response.slopes(signal, data.y)
            step = (mean - signal + var * score) / (1 + var * precision)
            return signal + is_known * jnp.clip(step, -LONGEST_STEP, LONGEST_STEP), None

        expansion = data.around(loops.each(newton, linked, jnp.arange(_ITERATIONS_IN_A_STEP))[0])
        belief, now = EXACT.step(expansion.system(system), belief, expansion.y, t)
        term = now.log_likelihood + expansion.log_ratio(expansion.signal).sum()
        centre, spread, _ = predicted(data.response, *normal_nodes(mean * is_known, var))
        residuals = jnp.where(is_known & data.seen, (data.y - centre) * lax.rsqrt(spread), jnp.nan)
        return belief, Estimate(
            now.mean, now.cov, term, {"residuals": residuals, "log_likelihoods": term}
        )

    def filter(self, model: LinearGLM, y: Data, key: Key, save: Save) -> Result:
        return replace(super().filter(model, y, key, save), gaussian=True)

    def predict_observation(
        self, model: Parts, belief: Augmented, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, ...]:
        mean, cov = EXACT.predict_observation(model[0], belief, t, ())
        return _predicted(model[1], *normal_nodes(mean, linalg.diagonal(cov)), levels)

    def log_likelihood(
        self, model: LinearGLM, y: Data, key: Key, checkpoint: bool = False
    ) -> tuple[Array, Array]:
        system, expansion = _expanded(model, y)
        total = EXACT.log_likelihood(system, expansion.y, None, checkpoint)[0]
        if self.draws:
            *_, correction, status = self._weighted(system, expansion, key)
            return total + correction, status
        return total + expansion.log_ratio(expansion.signal).sum(), _status(expansion)

    def smooth(self, model: LinearGLM, y: Data, key: Key, save: Save) -> Result:
        system, expansion = _expanded(model, y)
        if not self.draws:
            found = EXACT.smooth(system, expansion.y, None, save)
            total = found.log_likelihood + expansion.log_ratio(expansion.signal).sum()
            status = first_of(_status(expansion), found.status)
            return replace(found, log_likelihood=total, status=status)
        paths, _, weights, correction, status = self._weighted(system, expansion, key)

        def summary(row: tuple[Array, Array]) -> dict[str, Any]:
            points = save.through_readout(*row)
            return save.fields(*weighted.summary(points, weights.normalised, save.levels))

        fields = lax.map(summary, (paths.swapaxes(0, 1), jnp.arange(len(y))))
        total = EXACT.log_likelihood(system, expansion.y, None)[0] + correction
        return save.result(fields, total, status, {"ess": weights.ess}, gaussian=False)

    def forecast(self, model: LinearGLM, y: Data, steps: int, key: Key, save: Save) -> Result:
        save = replace(save, levels=save.levels or _USUAL_LEVELS)
        system, expansion = _expanded(model, with_future(y, steps))
        future = (jnp.arange(len(y) + steps) >= len(y))[:, None]
        bare = replace(system, R=jax.tree.map(lambda x: jnp.where(future, 0, x), system.R))
        ahead = EXACT.forecast(bare, expansion.y[: len(y)], steps, None, Save("var"))
        correction, status = expansion.log_ratio(expansion.signal).sum(), _status(expansion)
        if self.draws:
            _, signals, weights, correction, status = self._weighted(system, expansion, key)

        def at(t: Array) -> dict[str, Any]:
            assert ahead.var is not None
            nodes = normal_nodes(ahead.mean[t], ahead.var[t])
            nodes = (signals[:, len(y) + t], weights.normalised) if self.draws else nodes
            return save.fields(
                *_predicted(loops.at_step(response, len(y) + t), *nodes, save.levels)
            )

        response, total = model.parts(y.dtype)[1], ahead.log_likelihood + correction
        return save.result(lax.map(at, jnp.arange(steps)), total, status, gaussian=False)

    def sample(self, model: LinearGLM, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        system, expansion = _expanded(model, y)
        if not self.draws:
            paths, status = EXACT.sample(system, expansion.y, n, key)
            return paths, first_of(_status(expansion), status)
        drawing, picking = jax.random.split(key)
        paths, _, weights, _, status = self._weighted(system, expansion, drawing)
        return jax.random.choice(picking, paths, (n,), p=weights.normalised), status

    def _weighted(
        self, system: System, expansion: Expansion, key: Key
    ) -> tuple[Float[Array, "draws T d"], Float[Array, "draws T n"], Weights, Array, Array]:
        """Paths from the approximation, their signals and weights, log mean weight and a status."""
        assert key is not None
        paths, own = EXACT.sample(system, expansion.y, self.draws, key)
        signals = with_offset(system, (all_rows(system.H) * paths[:, :, None]).sum(-1))
        at_mode, seen = expansion.log_ratio(expansion.signal), expansion.data.seen
        # The differences are small, so their sum keeps its digits.
        logs = expansion.log_ratio(jnp.where(seen, signals, expansion.signal)) - at_mode
        weights, total = Weights.of(logs.sum((1, 2)))
        collapsed = first_failure((weights.ess < min(2, self.draws), Status.WEIGHTS_COLLAPSED))
        correction = at_mode.sum() + total - jnp.log(jnp.asarray(self.draws, total.dtype))
        return paths, signals, weights, correction, first_of(_status(expansion), own, collapsed)


def _expanded(model: LinearGLM, y: Data) -> tuple[System, Expansion]:
    system, response = loops.window(model.parts(y.dtype), 0, len(y))
    if isinstance(response.exposure, PerStep):
        response = replace(response, exposure=response.exposure.rows)
    data = Observations(*response.where_seen(y))
    expansion = data.around(mode(system, data))
    return expansion.system(system), expansion


def _status(expansion: Expansion) -> Int[Array, ""]:
    data = expansion.data
    is_impossible = ~jnp.isfinite(data.log_density(data.response.linked(data.y))).all()
    return first_failure(
        (is_impossible, Status.IMPOSSIBLE_OBSERVATION),
        (jnp.isnan(expansion.signal).any(), Status.NO_MODE),
    )


def _predicted(*arguments: Any) -> tuple[Array, Array, Any]:
    """With a covariance in place of the variance, for one series."""
    mean, var, quantiles = predicted(*arguments)
    return mean, var[:, None] if len(var) == 1 else var, quantiles
