"""`jf.Particle`: the Monte Carlo filter (Kitagawa 1993, §2)."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.backend.batching import if_any
from jaxfilter.backend.derivatives import only_derivative
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.staging import Staged, stage
from jaxfilter.core import weighted
from jaxfilter.core.checks import one_of, whole_number
from jaxfilter.core.model import general_form
from jaxfilter.core.pytree import cast, choose, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.types import TIME, Data, Key, Observation, Time
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.methods.general import GeneralMethod
from jaxfilter.methods.particle import smoothing
from jaxfilter.models import density
from jaxfilter.models.state_space import StateSpace, as_function, draw_vectors
from jaxfilter.smc import feynman_kac
from jaxfilter.smc.feynman_kac import MOST_PARTICLES, Cloud, adaptive_resampling
from jaxfilter.smc.resampling import SCHEMES


class Particle(GeneralMethod):
    """A particle filter with `n` particles. `filter` also reports `.ess` for each time step.

    Args:
        n: How many particles.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: Resample when the effective sample size falls below this share of n.
            1 resamples in every time step, and 0 never, which is sequential importance sampling.
        smoother: "fixed_lag", "paths", "ffbs" (also called "two_filter") or "backward".
        lag: How many later time steps the fixed-lag smoother takes in.
        proposal: (x, y, t) -> a distribution for x[t], given x[t-1] and y[t]. By default, and in a
            time step with a missing entry, particles move by the transition.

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
    proposal: Callable[..., Any] | None = None

    needs_key: ClassVar[bool] = True
    gaussian: ClassVar[bool] = False

    def __post_init__(self) -> None:
        one_of("resampling", self.resampling, SCHEMES)
        one_of("smoother", self.smoother, smoothing.SMOOTHERS)
        if not isinstance(share := self.ess_threshold, int | float) or not 0 <= share <= 1:
            raise ValueError(
                f"ess_threshold must be from 0 (never resample) to 1 (always); got {share!r}"
            )
        self._set(
            n=whole_number("n", self.n, most=MOST_PARTICLES),
            lag=whole_number("lag", self.lag, least=0),
            ess_threshold=float(share),
            proposal=self.proposal and as_function("proposal", self.proposal, "x, y, t"),
        )

    def start(self, model: StateSpace, key: Key) -> Cloud:
        assert key is not None
        key, drawing = jax.random.split(key)
        xs, score = draw_vectors(model.initial, drawing, self.n, model.dtype)
        cloud = Cloud.first(xs, only_derivative(jnp.zeros(self.n, xs.dtype) + score), key)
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

        select = functools.partial(adaptive_resampling, self.resampling, self.ess_threshold)
        cloud, term, _ = feynman_kac.advance(belief, select, propagate)
        term, weights = jnp.where(jnp.isnan(y).all(), only_derivative(term), term), cloud.weights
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
        return weighted.summary(ys, belief.weights.normalised, levels)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        fields, total, status = smoothing.smooth(self, self.prepare(model, y.dtype), y, key, save)
        return save.result(fields, total, status, gaussian=False)

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        return smoothing.sample(self, self.prepare(model, y.dtype), y, n, key)

    def status(self, belief: Cloud) -> Int[Array, ""]:
        return belief.status

    def _propose(
        self, model: StateSpace, xs: Float[Array, "n d"], y: Observation, t: Time, key: PRNGKeyArray
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """The new particles, and the log of their transition density over their proposal's."""

        def bootstrap() -> tuple[Array, Array]:
            noises, score = draw_vectors(model.transition_noise, key, self.n, xs.dtype)
            correction = only_derivative(jnp.zeros(self.n, xs.dtype) + score)
            return fusion_barrier(jax.vmap(model.move, (0, 0, None)), xs, noises, t), correction

        def propose(x: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            assert self.proposal is not None
            law = self.proposal(x, jnp.where(jnp.isnan(y), 0, y), t)
            new, score = law.sample_with_score(key, ())
            ratio = model.log_transition(new.ravel(), x, t) - law.log_prob(new).sum()
            return cast(
                (new.ravel(), ratio + only_derivative(jnp.zeros_like(ratio) + score)), x.dtype
            )

        def guided() -> tuple[Array, Array]:
            return jax.vmap(propose)(xs, jax.random.split(key, self.n))

        if self.proposal is None:
            return bootstrap()
        gap = jnp.isnan(y).any()
        return if_any(gap, lambda: choose(gap, bootstrap(), guided()), guided, in_loop=True)

    def for_model(self, model: Any, dtype: Any) -> Self:
        proposal = self.proposal
        if proposal is None:
            return self
        general = jax.eval_shape(lambda model: general_form(model, dtype), model)
        density.require_density(general, "a proposal", "Pass transition_log_prob, or no proposal")
        shape, size = general.initial.shape, model.observation_size
        seen = general.observation.outputs.shape

        def on_vectors(x: Array, y: Observation, t: Time) -> Any:
            law = proposal(x.reshape(shape), y.reshape(seen), t)
            law = as_distribution("the result of proposal", law)
            if law.shape != shape:
                raise ValueError(f"proposal must draw the state's shape, {shape}; got {law.shape}")
            return cast(law, dtype)

        vectors = (jax.ShapeDtypeStruct((n,), dtype) for n in (model.state_size, size))
        staged = isinstance(proposal, Staged)
        return self if staged else replace(self, proposal=stage(on_vectors, *vectors, TIME))
