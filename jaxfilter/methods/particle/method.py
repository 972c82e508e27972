"""`jf.Particle`: the Monte Carlo filter (Kitagawa 1993, §2)."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core import weighted
from jaxfilter.core.checks import one_of, whole_number
from jaxfilter.core.fusion import apart
from jaxfilter.core.method import Key, Row, Rows, Time, cast
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.staging import Staged, stage
from jaxfilter.core.weighted import only_derivative
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.methods.general import GeneralMethod, outline
from jaxfilter.methods.particle import smoothing
from jaxfilter.methods.particle.cloud import (
    MOST_PARTICLES,
    Cloud,
    Weights,
    check_threshold,
    is_due,
    when,
)
from jaxfilter.methods.particle.resampling import SCHEMES, ancestors
from jaxfilter.models import density
from jaxfilter.models.state_space import TIME, StateSpace, as_function


class Particle(GeneralMethod):
    """A particle filter with `n` particles. `filter` also reports `.ess` for each row.

    Args:
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: Resample when the effective sample size falls below this share of n.
            1 resamples in every row, and 0 never, which is sequential importance sampling.
        smoother: "fixed_lag", "paths", "two_filter" or "backward".
        lag: How many later rows the fixed-lag smoother takes in.
        proposal: (x, y, t) -> a distribution for x[t], given x[t-1] and y[t]. By default, and in a
            row with a missing entry, particles move by the transition.
    """

    n: int = static()
    resampling: str = static(default="systematic")
    ess_threshold: float = static(default=0.5)
    smoother: str = static(default="fixed_lag")
    lag: int = static(default=40)
    proposal: Callable[..., Any] | None = None

    needs_key: ClassVar[bool] = True
    gaussian: ClassVar[bool] = False

    def __post_init__(self) -> None:
        one_of("resampling", self.resampling, SCHEMES)
        one_of("smoother", self.smoother, smoothing.SMOOTHERS)
        self._set(
            n=whole_number("n", self.n, most=MOST_PARTICLES),
            lag=whole_number("lag", self.lag, least=0),
            ess_threshold=check_threshold(self.ess_threshold),
            proposal=self.proposal and as_function("proposal", self.proposal, "x, y, t"),
        )

    def start(self, model: StateSpace, key: Key) -> Cloud:
        assert key is not None
        key, drawing = jax.random.split(key)
        xs, score = model._first(drawing, self.n)
        cloud = Cloud.first(xs, only_derivative(jnp.zeros(self.n, xs.dtype) + score), key)
        if self.proposal is None:
            return cloud
        return cloud._replace(has_density=density.is_invertible(model, xs, jnp.int32(0)))

    def step(self, model: StateSpace, belief: Cloud, y: Row, t: Time) -> tuple[Cloud, Estimate]:
        """Resample if that is due, move each particle, and weigh it by p(y | x)."""
        key, picking, moving = jax.random.split(belief.key, 3)
        parents, logs = self._select(belief.weights, picking)
        xs = belief.particles.at[parents].get(mode="promise_in_bounds", wrap_negative_indices=False)
        xs, correction = self._move(model, xs, y, t, moving)
        weights, log_likelihood = Weights.of(logs + correction + model._log_weights(xs, y, t))
        log_likelihood = jnp.where(
            jnp.isnan(y).all(), only_derivative(log_likelihood), log_likelihood
        )
        estimate = Estimate(
            *weighted.moments(xs, weights.shares), log_likelihood, {"ess": weights.ess}
        )
        return belief.followed_by(xs, weights, parents, key), estimate

    def quantiles(self, belief: Cloud, levels: tuple[float, ...]) -> Float[Array, "d q"]:
        return weighted.quantiles(belief.particles, belief.weights.shares, levels)

    def predict_observation(
        self, model: StateSpace, belief: Cloud, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        xs, shares = belief.particles, belief.weights.shares
        keys = jax.random.split(jax.random.fold_in(belief.key, t), self.n)
        ys = jax.vmap(lambda x, key: model._observe(x, t).sample(key).ravel())(xs, keys)
        quantiles = weighted.quantiles(ys, shares, levels) if levels else None
        return *weighted.moments(ys, shares), quantiles

    def smooth(self, model: Any, y: Rows, key: Key, save: Save) -> Result:
        rows, total, status = smoothing.smooth(self, self.prepare(model, y.dtype), y, key, save)
        return self._result(rows, save, total, status)

    def sample(self, model: Any, y: Rows, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        return smoothing.sample(self, self.prepare(model, y.dtype), y, n, key)

    def _status(self, belief: Cloud) -> Int[Array, ""]:
        return belief.status

    def _select(self, weights: Weights, key: PRNGKeyArray) -> tuple[Int[Array, " n"], Array]:
        """The parents, and the log weights that their offspring start with."""

        def resampled() -> tuple[Array, Array]:
            parents = ancestors(self.resampling, key, weights.shares)
            # The chance of being picked depends on the parameters, and a gradient that left it out
            # would be biased (Ścibior and Wood 2021).
            return parents, only_derivative(weights.logs[parents]) - math.log(self.n)

        def kept() -> tuple[Array, Array]:
            return jnp.arange(self.n, dtype=jnp.int32), weights.logs

        return when(is_due(weights, self.ess_threshold), resampled, kept)

    def _move(
        self, model: StateSpace, xs: Float[Array, "n d"], y: Row, t: Time, key: PRNGKeyArray
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """The new particles, and the log of their transition density over their proposal's."""

        def blindly() -> tuple[Array, Array]:
            noises, score = model._noises(key, self.n)
            correction = only_derivative(jnp.zeros(self.n, xs.dtype) + score)
            return apart(jax.vmap(model._move, (0, 0, None)), xs, noises, t), correction

        def propose(x: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            assert self.proposal is not None
            law = self.proposal(x, jnp.where(jnp.isnan(y), 0, y), t)
            new, score = law._draw(key, ())
            ratio = density.log_density(model, new.ravel(), x, t) - law.log_prob(new).sum()
            return cast(
                (new.ravel(), ratio + only_derivative(jnp.zeros_like(ratio) + score)), x.dtype
            )

        def guided() -> tuple[Array, Array]:
            return jax.vmap(propose)(xs, jax.random.split(key, self.n))

        return when(self.proposal is None or jnp.isnan(y).any(), blindly, guided)

    def _bound(self, model: Any, dtype: Any) -> Self:
        proposal = self.proposal
        if proposal is None:
            return self
        general = outline(model, dtype)
        density.require_density(general, "a proposal", "Pass transition_log_prob, or no proposal")
        shape, size = general.initial.shape, model.observation_size
        seen = general.observation.outputs.shape  # type: ignore[attr-defined]

        def on_vectors(x: Array, y: Row, t: Time) -> Any:
            law = proposal(x.reshape(shape), y.reshape(seen), t)
            law = as_distribution("the result of proposal", law)
            if law.shape != shape:
                raise ValueError(f"proposal must draw the state's shape, {shape}; got {law.shape}")
            return cast(law, dtype)

        vectors = (jax.ShapeDtypeStruct((n,), dtype) for n in (model.state_size, size))
        staged = isinstance(proposal, Staged)
        return self if staged else replace(self, proposal=stage(on_vectors, *vectors, TIME))
