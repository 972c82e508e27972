"""`jf.Particle`: the Monte Carlo filter (Kitagawa 1993, §2)."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.backend.batching import if_any
from jaxfilter.backend.derivatives import only_derivative
from jaxfilter.backend.staging import Staged, stage
from jaxfilter.core import circle, weighted
from jaxfilter.core.checks import flag, one_of, whole_number
from jaxfilter.core.model import general_form
from jaxfilter.core.pytree import cast, choose, internal, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.types import TIME, Data, Key, Observation, Time
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.dist.joint import Joint
from jaxfilter.methods.general import GeneralMethod
from jaxfilter.methods.particle import guides, smoothing
from jaxfilter.models import density, propagation
from jaxfilter.models.state_space import StateSpace
from jaxfilter.models.transitions import as_function
from jaxfilter.smc import diversity, feynman_kac
from jaxfilter.smc.feynman_kac import (
    MOST_PARTICLES,
    Cloud,
    Offspring,
    adaptive_resampling,
    guided_resampling,
)
from jaxfilter.smc.resampling import SCHEMES
from jaxfilter.smc.weights import Weights


class Particle(GeneralMethod):
    """A particle filter with `n` particles. `filter` also reports `.ess` for each time step.

    Args:
        n: How many particles.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: Resample when the effective sample size falls below this share of n.
            1 resamples in every time step, and 0 never, which is sequential importance sampling.
        smoother: "fixed_lag", "paths", "ffbs" (also called "two_filter"), "backward", or "gibbs"
            for particle Gibbs with ancestor sampling.
        lag: How many later time steps the fixed-lag smoother takes in.
        proposal: (x, y, t) -> a distribution for x[t], given x[t-1] and y[t]. By default, and in a
            time step with a missing entry, particles move by the transition. "optimal" draws normal
            noise given y[t], which is best if y[t] is normal and linear in that noise.
        auxiliary: Whether to resample by how well each particle predicts y[t], before it moves.
        sweeps: How many sweeps of particle Gibbs make each path.

    Example:
        >>> model = jf.examples.nonlinear_growth()
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.Particle(500), key=jax.random.key(0)).mean.shape
        (3, 1)
    """

    n: int = static()
    resampling: str = static(default="systematic")
    ess_threshold: float = static(default=0.5)
    smoother: str = static(default="fixed_lag")
    lag: int = static(default=40)
    proposal: Any = None
    auxiliary: bool = static(default=False)
    sweeps: int = static(default=10)
    is_optimal: bool = internal(default=False)

    needs_key: ClassVar[bool] = True
    gaussian: ClassVar[bool] = False
    _takes_integers: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("resampling", self.resampling, SCHEMES)
        one_of("smoother", self.smoother, smoothing.SMOOTHERS)
        if not isinstance(share := self.ess_threshold, int | float) or not 0 <= share <= 1:
            raise ValueError(
                f"ess_threshold must be from 0 (never resample) to 1 (always); got {share!r}"
            )
        if isinstance(self.proposal, str):
            one_of("proposal", self.proposal, ["optimal"])
            self._set(proposal=None, is_optimal=True)
        self._set(
            auxiliary=flag("auxiliary", self.auxiliary),
            n=whole_number("n", self.n, most=MOST_PARTICLES),
            lag=whole_number("lag", self.lag, least=0),
            sweeps=whole_number("sweeps", self.sweeps, most=10**6),
            ess_threshold=float(share),
            proposal=self.proposal and as_function("proposal", self.proposal, "x, y, t"),
        )

    def start(self, model: StateSpace, key: Key) -> Cloud:
        assert key is not None
        key, drawing = jax.random.split(key)
        xs, score = propagation.first_states(model, drawing, self.n)
        cloud = Cloud.first(xs, only_derivative(jnp.zeros(self.n, xs.dtype) + score), key)
        cloud = cloud._replace(was_diverse=diversity.ties(xs) == 0)
        if self.proposal is None:
            return cloud
        return cloud._replace(has_density=density.is_invertible(model, xs, jnp.int32(0)))

    def step(
        self, model: StateSpace, belief: Cloud, y: Observation, t: Time
    ) -> tuple[Cloud, Estimate]:
        """Resample if that is due, move each particle, and weigh it by p(y | x)."""

        def propagate(parents: Int[Array, " n"], key: PRNGKeyArray) -> tuple[Array, Array, None]:
            picked = belief.particles.at[parents]
            xs = picked.get(mode="promise_in_bounds", wrap_negative_indices=False)
            xs, log_ratios = self._propose(model, xs, y, t, key)
            return xs, log_ratios + model.log_observation(xs, y, t), None

        def select(weights: Weights, key: PRNGKeyArray) -> Offspring:
            rule = self.resampling, self.ess_threshold
            if not self.auxiliary:
                return adaptive_resampling(*rule, weights, key)
            key, trying = jax.random.split(key)
            logs = self._first_stage(*lax.stop_gradient((model, belief, y)), t, trying)
            return guided_resampling(*rule, logs, weights, key)

        cloud, term, _ = feynman_kac.advance(belief, select, propagate)
        term, weights = jnp.where(jnp.isnan(y).all(), only_derivative(term), term), cloud.weights
        cloud = cloud._replace(
            particles=circle.gathered(cloud.particles, weights.normalised, model.periods)
        )
        mean, cov = weighted.moments(cloud.particles, weights.normalised)
        return cloud, Estimate(mean, cov, term, {"ess": weights.ess})

    def quantiles(self, belief: Cloud, levels: tuple[float, ...]) -> Float[Array, "d q"]:
        return weighted.quantiles(belief.particles, belief.weights.normalised, levels)

    def predict_observation(
        self, model: StateSpace, belief: Cloud, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        keys = jax.random.split(jax.random.fold_in(belief.key, t), self.n)
        ys = jax.vmap(lambda x, key: model.observe(x, t).sample(key).ravel())(
            belief.particles, keys
        )
        weights, periods = belief.weights.normalised, model.observe(belief.particles[0], t).periods
        ys = circle.gathered(ys.astype(weights.dtype), weights, periods)
        return weighted.summary(ys, weights, levels)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        fields, total, last = smoothing.smooth(self, self.prepare(model, y.dtype), y, key, save)
        return save.result(fields, total, last.status, self.findings(last), gaussian=False)

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        return smoothing.sample(self, self.prepare(model, y.dtype), y, n, key)

    def status(self, belief: Cloud) -> Int[Array, ""]:
        return belief.status

    def findings(self, belief: Cloud) -> dict[str, Array]:
        return {"impoverished": belief.impoverished}

    def _first_stage(
        self, model: StateSpace, belief: Cloud, y: Observation, t: Time, key: PRNGKeyArray
    ) -> Float[Array, " n"]:
        """The log weights to resample by (Pitt and Shephard 1999)."""
        xs, logs = belief.particles, belief.weights.logs
        if self.is_optimal:
            return logs + jax.vmap(lambda x: guides.guide(model, x, y, t).log_predictive)(xs)
        # One trial move is a rough guess, so half of the chances stay as they were.
        trial = model.log_observation(propagation.propagate(model, xs, key, t)[0], y, t)
        return jnp.logaddexp(Weights.of(logs + trial)[0].logs, logs)

    def _propose(
        self, model: StateSpace, xs: Float[Array, "n d"], y: Observation, t: Time, key: PRNGKeyArray
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """The new particles, and the log of their transition density over their proposal's."""

        def bootstrap() -> tuple[Array, Array]:
            new, score = propagation.propagate(model, xs, key, t)
            return new, only_derivative(jnp.zeros(self.n, xs.dtype) + score)

        def propose(x: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            assert self.proposal is not None
            law = self.proposal(x, jnp.where(jnp.isnan(y), 0, y), t)
            new, score = law.sample_with_score(key, ())
            ratio = model.log_step(new.ravel().astype(x.dtype), x, t) - law.log_prob(new).sum()
            return cast(
                (new.ravel(), ratio + only_derivative(jnp.zeros_like(ratio) + score)), x.dtype
            )

        def guided() -> tuple[Array, Array]:
            return jax.vmap(propose)(xs, jax.random.split(key, self.n))

        if self.is_optimal:
            guarded, xs, _ = propagation.guarded(model, xs, None)
            draws = random.normal(key, (self.n, model.transition_noise.normals), xs.dtype)
            return jax.vmap(lambda x, z: guides.optimal_move(guarded, x, z, y, t))(xs, draws)
        if self.proposal is None:
            return bootstrap()
        gap = jnp.isnan(y).any()
        return if_any(gap, lambda: choose(gap, bootstrap(), guided()), guided, in_loop=True)

    def for_model(self, model: Any, dtype: Any) -> Self:
        proposal = self.proposal
        if proposal is None and not self.is_optimal:
            return self
        general = jax.eval_shape(lambda model: general_form(model, dtype), model)
        if self.is_optimal:
            if general.transition_noise.normals is None:
                raise ValueError("proposal='optimal' needs a transition whose noise is normal")
            return self
        density.require_density(general, "a proposal", "Pass transition_log_prob, or no proposal")
        shape, size = general.initial.shape, model.observation_size
        seen = general.observation.outputs.shape

        def on_vectors(x: Array, y: Observation, t: Time) -> Any:
            state = general.layout.tree(x) if general.layout else x.reshape(shape)
            law = proposal(state, y.reshape(seen), t)
            law = Joint.of("the result of proposal", law, dtype) if general.layout else law
            law = as_distribution("the result of proposal", law)
            if law.shape != shape:
                raise ValueError(f"proposal must draw the state's shape, {shape}; got {law.shape}")
            return cast(law, dtype)

        vectors = (jax.ShapeDtypeStruct((n,), dtype) for n in (model.state_size, size))
        staged = isinstance(proposal, Staged)
        return self if staged else replace(self, proposal=stage(on_vectors, *vectors, TIME))
