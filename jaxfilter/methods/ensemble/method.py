"""`jf.Ensemble`: the ensemble Kalman filter, for states too large to have a covariance matrix."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.core import checks, circle, linalg
from jaxfilter.core.driver import scan
from jaxfilter.core.pytree import static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure, first_of
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.gaussian.conditioning import whitening
from jaxfilter.methods.ensemble import analysis
from jaxfilter.methods.ensemble.localization import GaspariCohn
from jaxfilter.methods.general import GeneralMethod
from jaxfilter.models import propagation
from jaxfilter.models.state_space import StateSpace

UPDATES = "deterministic", "transform", "denkf", "perturbed"
MOST_MEMBERS, MOST_ROTATED = 10**7, 2000


class Members(NamedTuple):
    states: Float[Array, "n kept d"]  # the newest first, and for a smoother some before it
    key: PRNGKeyArray
    status: Int[Array, ""]


class Ensemble(GeneralMethod):
    """An ensemble Kalman filter with `n` members. It has a `cov` only if that is the smaller.

    Args:
        n: How many members.
        inflation: The factor on the anomalies before each update.
        update: "deterministic" is the symmetric square root, which is the LETKF if it is localised.
            "transform" adds a random rotation. "denkf" is Sakov and Oke's cheaper approximation,
            and "perturbed" gives each member its own noisy copy of y.
        localization: A `jf.GaspariCohn`.
        lag: How many later time steps the smoother takes in.

    Example:
        >>> model = jf.examples.nonlinear_growth()
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.Ensemble(50), key=jax.random.key(0)).mean.shape
        (3, 1)
    """

    n: int = static()
    inflation: Any = 1.0
    update: str = static(default="deterministic")
    localization: GaspariCohn | None = None
    lag: int = static(default=10)

    needs_key: ClassVar[bool] = True

    def __post_init__(self) -> None:
        most = (
            MOST_ROTATED
            if checks.one_of("update", self.update, UPDATES) == "transform"
            else MOST_MEMBERS
        )
        self._set(
            n=checks.whole_number("n", self.n, 2, most), lag=checks.whole_number("lag", self.lag, 0)
        )
        self._set(inflation=checks.number("inflation", self.inflation, positive=True))
        if not checks.is_traced(self.inflation) and self.inflation < 1:
            raise ValueError(
                f"inflation is a factor of 1 or more, such as 1.05; got {self.inflation}"
            )
        if not isinstance(self.localization, GaspariCohn | None):
            raise TypeError(f"localization must be a jf.GaspariCohn; got {self.localization!r}")

    def check(self, model: Any, streaming: bool) -> None:
        super().check(model, streaming)
        taper = self.localization
        if taper and len(taper.weights) != model.state_size:
            raise ValueError(
                f"localization is for {len(taper.weights)} states; the model has {model.state_size}"
            )

    def start(self, model: StateSpace, key: Key, kept: int = 1) -> Members:
        assert key is not None
        key, drawing = jax.random.split(key)
        states = circle.gathered(model.sample_initial(drawing, self.n), 1, model.periods)
        return Members(jnp.repeat(states[:, None], kept, 1), key, first_failure())

    def step(
        self, model: StateSpace, belief: Members, y: Observation, t: Time
    ) -> tuple[Members, Estimate]:
        if self.localization and self.localization.observations != len(y):
            raise ValueError(
                f"localization is for {self.localization.observations} observations; y has {len(y)}"
            )
        key, moving, drawing = jax.random.split(belief.key, 3)
        xs, seen = (
            propagation.propagate(model, belief.states[:, 0], moving, t, scored=False)[0],
            ~jnp.isnan(y),
        )
        xs = circle.gathered(xs, 1, model.periods)
        xs += (xs - xs.mean(0)) * jnp.where(seen.any(), self.inflation - 1, 0).astype(xs.dtype)
        states = jnp.concatenate([xs[:, None], belief.states[:, :-1]], 1)

        ys, noise, periods = _predicted(model, xs, t)
        whiten, log_scale = _whitener(noise, seen)
        centre = ys.mean(0)
        error = whiten(circle.nearest(jnp.where(seen, y, 0) - centre, 0, periods))
        spreads = whiten(ys - centre)
        S = spreads / math.sqrt(self.n - 1)
        term, is_rounded = analysis.log_density(S, error)
        term += log_scale - seen.sum() * math.log(2 * math.pi) / 2
        states = self._updated(states, spreads, error, drawing)
        status = first_failure(
            (jnp.isinf(noise).any(), Status.NO_VARIANCE), (is_rounded, Status.PRECISION_LOST)
        )
        after = Members(states, key, first_of(belief.status, status))
        mean, spread = self._moments(states[:, 0])
        full = spread if spread.ndim == 2 else None
        return after, Estimate(
            mean, full, term.astype(y.dtype), var=None if spread.ndim == 2 else spread
        )

    def _updated(self, states: Array, spreads: Array, error: Array, key: PRNGKeyArray) -> Array:
        S, A = spreads / math.sqrt(self.n - 1), states - states.mean(0)
        shifts, noises = {"denkf": spreads / 2, "perturbed": spreads}.get(self.update), None
        if self.update == "perturbed":
            noises = random.normal(key, S.shape, S.dtype)
            noises -= noises.mean(0)
        if self.localization:
            states += analysis.local_increments(S, error, shifts, noises, A, self.localization)
        else:
            shifts = shifts if noises is None else spreads - noises
            states += analysis.increments(S, error, shifts, A.reshape(self.n, -1)).reshape(A.shape)
        if self.update != "transform":
            return states
        mean = states.mean(0)
        turned = jnp.tensordot(_rotation(key, self.n, S.dtype), states - mean, 1)
        return mean + (turned - turned.mean(0))

    def _moments(self, xs: Float[Array, "n k"]) -> tuple[Array, Array]:
        """The mean, and the covariance if it is no larger than the ensemble, or else variances."""
        A = xs - xs.mean(0)
        return xs.mean(0), (A.T @ A if xs.shape[1] <= self.n else (A**2).sum(0)) / (self.n - 1)

    def predict_observation(
        self, model: StateSpace, belief: Members, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, Array]:
        ys, noise, _ = _predicted(model, belief.states[:, 0], t)
        mean, spread = self._moments(ys)
        if noise.ndim != spread.ndim:
            noise = jnp.diag(noise) if noise.ndim == 1 else linalg.diagonal(noise)
        return mean, spread + noise

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        lag = min(self.lag, len(y) - 1)

        def describe(xs: Array, t: Time) -> dict[str, Any]:
            return save.fields(*self._moments(save.through_readout(xs, t)))

        last, total, early = self._run(
            model,
            y,
            key,
            lag + 1,
            lambda _, now, __, t: describe(now.states[:, -1], jnp.maximum(t - lag, 0)),
        )
        times = jnp.arange(len(y) - lag, len(y), dtype=jnp.int32)
        late = lax.map(lambda t: describe(last.states[:, len(y) - 1 - t], t), times)
        fields = jax.tree.map(lambda a, b: jnp.concatenate([a[lag:], b]), early, late)
        return save.result(fields, total, self.status(last))

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        if n > self.n:
            raise ValueError(f"each path is one of the {self.n} members; got n={n}")
        last = self._run(model, y, key, len(y), None)[0]
        return last.states[:n, ::-1], self.status(last)

    def _run(
        self, model: Any, y: Data, key: Key, kept: int, keep: Any
    ) -> tuple[Members, Array, Any]:
        model = self.prepare(model, y.dtype)
        return scan(self, model, self.start(model, key, kept), y, keep)

    def status(self, belief: Members) -> Int[Array, ""]:
        return belief.status


def _predicted(model: StateSpace, xs: Array, t: Time) -> tuple[Array, Array, circle.Periods]:
    """Each member's mean of y, and the noise's variances, or its covariance if it has one."""
    first = model.observe(xs[0], t)
    is_joint = jax.eval_shape(first.log_prob, first.mean).shape != first.shape

    def of_member(x: Array) -> tuple[Array, Array]:
        law = model.observe(x, t)
        return jnp.ravel(law.mean), law.covariance() if is_joint else jnp.ravel(law.variance)

    ys, noises = jax.vmap(of_member)(xs)
    noise = noises.mean(0)
    return (
        circle.gathered(ys.astype(xs.dtype), 1, first.periods),
        noise.astype(xs.dtype),
        first.periods,
    )


def _whitener(noise: Array, seen: Bool[Array, " m"]) -> tuple[Any, Float[Array, ""]]:
    """A function that whitens its last axis and drops what is missing, and its log determinant."""
    if noise.ndim == 1:
        scales = jnp.where(seen, lax.rsqrt(jnp.where(seen, noise, 1)), 0)
        return lambda x: x * scales, jnp.log(jnp.where(seen, scales, 1)).sum()
    W = whitening(noise, seen)
    logs = jnp.log(jnp.where(seen, linalg.diagonal(W), 1)).sum()
    return lambda x: x @ W.T, jnp.where(jnp.isfinite(logs), logs, jnp.nan)


def _rotation(key: PRNGKeyArray, n: int, dtype: Any) -> Float[Array, "n n"]:
    """A random one that keeps the mean."""
    draws = random.normal(key, (2, n, n), dtype).at[:, 0].set(1)
    first, second = jax.vmap(lambda x: linalg.triangularised(x, jnp.eye(n, dtype=dtype))[1])(draws)
    return first.T @ second
