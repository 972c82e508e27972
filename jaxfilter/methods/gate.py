"""Innovations, and a gate for outliers, around any Gaussian filter."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxfilter.core import circle, linalg
from jaxfilter.core.driver import scan
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.types import Belief, Data, Key, Observation, Time
from jaxfilter.models.state_space import StateSpace


class Gated(Method):
    """An observation outside the gate is taken as missing, and scores as one on its edge."""

    inner: Method
    gate: float = static()
    is_small: ClassVar[bool] = True

    def prepare(self, model: Any, dtype: Any) -> Any:
        return self.inner.prepare(model, dtype)

    def check(self, model: Any, streaming: bool) -> None:
        self.inner.check(model, streaming)

    def start(self, model: Any, key: Key) -> Belief:
        return self.inner.start(model, key)

    def step(self, model: Any, belief: Belief, y: Observation, t: Time) -> tuple[Belief, Estimate]:
        predicted, ahead = self.inner.step(model, belief, jnp.full_like(y, jnp.nan), t)
        mean, cov = self.inner.predict_observation(model, predicted, t, ())[:2]
        periods = model.observe(ahead.mean, t).periods if isinstance(model, StateSpace) else None
        seen = ~jnp.isnan(y)
        errors = circle.nearest(jnp.where(seen, y, 0) - mean, 0, periods)
        # A diffuse state could explain anything.
        known = seen & jnp.isfinite(linalg.diagonal(cov))
        _, pivots, white = linalg.eliminate(
            linalg.among(known, cov), jnp.where(known, errors, 0)[:, None]
        )
        distance = white[:, 0] ** 2 @ linalg.reciprocal(pivots, pivots > 0)
        from scipy import special  # Deferred, as it is slow to import.

        edges = special.chdtri(np.maximum(np.arange(len(y) + 1), 1), 1 - self.gate)
        edge = jnp.asarray(edges, y.dtype)[known.sum()]
        gated = distance > edge
        belief, now = self.inner.step(model, belief, jnp.where(gated, jnp.nan, y), t)
        spreads = jnp.log(2 * math.pi * jnp.where(pivots > 0, pivots, 1))
        term = now.log_likelihood - jnp.where(gated, edge + spreads @ known, 0) / 2
        extras = {"innovations": jnp.where(seen, errors, jnp.nan), "innovation_cov": cov}
        extras |= {"gated": gated, "log_likelihoods": term}
        return belief, replace(now, log_likelihood=term, extras=now.extras | extras)

    def predict_observation(
        self, model: Any, belief: Belief, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, ...]:
        return self.inner.predict_observation(model, belief, t, levels)

    def status(self, belief: Belief) -> Int[Array, ""]:
        return self.inner.status(belief)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        gated, total = self._gated(model, y)
        result: Any = self.inner.smooth(model, jnp.where(gated[:, None], jnp.nan, y), key, save)
        return replace(result, log_likelihood=total, extras=result.extras | {"gated": gated})

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        gated, _ = self._gated(model, y)
        return self.inner.sample(model, jnp.where(gated[:, None], jnp.nan, y), n, key)

    def _gated(self, model: Any, y: Data) -> tuple[Array, Array]:
        model = self.prepare(model, y.dtype)
        _, total, gated = scan(self, model, self.start(model, None), y, lambda *step: step[2].gated)
        return gated, total


def read_gate(gate: Any) -> float | None:
    if gate is not None and not (isinstance(gate, int | float) and 0.5 <= gate <= 1):
        raise ValueError(
            f"gate must be the share of true observations to keep, such as 0.999; got {gate!r}"
        )
    return gate and float(gate)


def with_gate(method: Any) -> Any:
    return method if method.gate is None else Gated(replace(method, gate=None), method.gate)


def with_innovations(method: Any) -> Method:
    if not hasattr(method, "gate"):
        raise ValueError(
            f"innovations=True needs jf.Kalman, jf.Extended or jf.Unscented; got {method}"
        )
    if getattr(method, "concentrate", False) or getattr(method, "burn_in", 0):
        raise ValueError("innovations=True does not work with concentrate or burn_in")
    return method if isinstance(method, Gated) else Gated(method, 1.0)
