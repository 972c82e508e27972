"""`jf.RaoBlackwell`: the mixture Kalman filter (Chen and Liu 2000)."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from jaxfilter.backend.batching import abreast, if_any
from jaxfilter.backend.derivatives import jvp_of_moving
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.tracing import full_precision
from jaxfilter.core import linalg, loops
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.driver import scan
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import cast, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.gaussian import filtering, mixtures
from jaxfilter.gaussian.filtering import Augmented
from jaxfilter.methods.kalman import Kalman, lean
from jaxfilter.methods.rao_blackwell import mixing, paths
from jaxfilter.methods.rao_blackwell.conditional import Conditional
from jaxfilter.methods.rao_blackwell.switching import SwitchingParticles
from jaxfilter.models.linear import LinearGaussian, as_system
from jaxfilter.models.non_gaussian import LinearNonGaussian
from jaxfilter.models.regimes.switching import Switching
from jaxfilter.smc import feynman_kac
from jaxfilter.smc.backward import History, trace_back
from jaxfilter.smc.feynman_kac import MOST_PARTICLES, Cloud, tempered_resampling
from jaxfilter.smc.resampling import ancestors

_SCORE_PATHS = 16


class _KalmanCloud(NamedTuple):
    cloud: Cloud  # of Kalman beliefs, whose last axis is the particles'
    latents: Float[Array, "n k+n"]
    last_seen: Observation
    largest_change: Float[Array, ""]


class RaoBlackwell(Method):
    """`n` particles, each a Kalman filter with its own history of noise variances or regimes.

    Args:
        n: How many particles.
        paths: How many of those histories `smooth` draws. It runs a Kalman smoother on each.
        square_root: As for `jf.Kalman`.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.RaoBlackwell(50), key=jax.random.key(0)).mean.shape
        (3, 1)
    """

    n: int = static()
    paths: int = static(default=200)
    square_root: bool = static(default=False)

    needs_key: ClassVar[bool] = True
    gaussian: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(
            n=whole_number("n", self.n, most=MOST_PARTICLES),
            paths=whole_number("paths", self.paths, most=MOST_PARTICLES),
            square_root=flag("square_root", self.square_root),
        )

    def prepare(self, model: Any, dtype: Any) -> Conditional:
        model = LinearNonGaussian(model) if isinstance(model, LinearGaussian) else model
        laws = cast((*model.transition_noise, *model.observation_noise), dtype)
        return Conditional.of(as_system(model.linear, dtype), laws)

    def start(self, model: Conditional, key: Key) -> _KalmanCloud:
        assert key is not None
        belief, dtype = self._kalman.start(model.system, None), model.system.initial_mean.dtype
        beliefs = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, self.n)), belief)
        unseen = jnp.full(loops.at_step(model.system.R, 0).shape[-1], jnp.nan, dtype)
        cloud = Cloud.first(beliefs, jnp.zeros(self.n, dtype), key)
        return _KalmanCloud(
            cloud, jnp.zeros((self.n, len(model.laws)), dtype), unseen, jnp.zeros((), dtype)
        )

    def step(
        self, model: Conditional, belief: _KalmanCloud, y: Observation, t: Time
    ) -> tuple[_KalmanCloud, Estimate]:
        change = jnp.fmax(belief.largest_change, jnp.nanmax(jnp.abs(y - belief.last_seen)))
        sizes = jnp.concatenate([model.system.Q.values, model.system.R.values])
        reaches = lax.stop_gradient(4 * change**2 * linalg.reciprocal(sizes, sizes > 0))

        def propagate(parents: Int[Array, " n"], *keys: PRNGKeyArray) -> tuple[Any, Array, Any]:
            draws = map(mixing.propose, model.laws, keys, [self.n] * len(keys), reaches)
            latents, ratios = (jnp.stack(part, axis=1) for part in zip(*draws, strict=True))
            particles, each = self._offspring(model, belief.cloud.particles, parents, latents, y, t)
            return particles, ratios.sum(1) + each.log_likelihood, (latents, each)

        cloud, term, (latents, each) = feynman_kac.advance(
            belief.cloud, tempered_resampling, propagate, len(model.laws)
        )
        means, covs = (jnp.moveaxis(x, -1, 0) for x in (each.mean, each.cov))
        mean, cov = mixtures.merge(means, covs, cloud.weights.normalised)
        term, seen = (
            jnp.where(jnp.isnan(y).all(), 0, term),
            jnp.where(jnp.isnan(y), belief.last_seen, y),
        )
        estimate = Estimate(mean, cov, term, {"ess": cloud.weights.ess})
        return _KalmanCloud(cloud, latents, seen, change), estimate

    def _offspring(
        self,
        model: Conditional,
        particles: Augmented,
        parents: Int[Array, " n"],
        latents: Float[Array, "n k+n"],
        y: Observation,
        t: Time,
    ) -> tuple[Augmented, Estimate]:
        """A Kalman step from each parent. The particles' axis is last, in the results too."""

        def step(model: Conditional, y: Observation, t: Time, one: Any, latent: Array) -> Any:
            return self._kalman.step(model.given(latent)[0], one, y, t)

        def moved(particles: Augmented) -> tuple[Augmented, Estimate]:
            chosen = functools.partial(jax.tree.map, lambda x: _chosen(x, parents))
            each = jax.vmap(functools.partial(abreast, step, model, y, t), (-1, 0), -1)
            return each(fusion_barrier(chosen, particles), latents)

        def collapsed() -> tuple[Augmented, Estimate]:
            """The diffuse part is now the same in all, and is neither copied nor moved."""
            after, estimates = moved(particles._replace(augmentation=None))
            return after._replace(augmentation=wide), estimates

        wide = particles.augmentation
        is_open = wide is not None and wide.is_open.any()
        return if_any(is_open, lambda: moved(particles), collapsed, in_loop=True)

    def quantiles(self, belief: _KalmanCloud, levels: tuple[float, ...]) -> Float[Array, "d q"]:
        means, covs = jax.vmap(filtering.moments, -1)(belief.cloud.particles)
        return mixtures.summary(means, covs, belief.cloud.weights.normalised, levels)[2]

    def predict_observation(
        self, model: Conditional, belief: _KalmanCloud, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        def of_particle(one: Augmented, latent: Array) -> tuple[Array, Array]:
            return self._kalman.predict_observation(model.given(latent)[0], one, t, ())

        means, covs = jax.vmap(of_particle, (-1, 0))(belief.cloud.particles, belief.latents)
        return mixtures.summary(means, covs, belief.cloud.weights.normalised, levels)

    def log_likelihood(
        self, model: Any, y: Data, key: Key, checkpoint: bool = False
    ) -> tuple[Array, Array]:
        value, status = _log_likelihood(self, self.prepare(model, y.dtype), y, key)
        return value, status.astype(jnp.int32)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        model = self.prepare(model, y.dtype)
        latents, total, status = _draw_paths(self, model, y, key, self.paths)
        return paths.smooth(model.along, latents, y, save, self.square_root, total, status)[0]

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        model, (filtering, sampling) = self.prepare(model, y.dtype), jax.random.split(key)
        latents, _, status = _draw_paths(self, model, y, filtering, n, "multinomial")
        return paths.sample(model.along, latents, y, sampling, self.square_root, status)

    @property
    def _kalman(self) -> Kalman:
        return lean(Kalman(square_root=self.square_root))

    def status(self, belief: _KalmanCloud) -> Int[Array, ""]:
        return belief.cloud.status

    def fallback(self, status: Status) -> Method | None:
        return self._kalman.fallback(status) and replace(self, square_root=True)

    def for_model(self, model: Any, dtype: Any) -> Any:
        is_switching = isinstance(model, Switching)
        return SwitchingParticles(self.n, self.paths, self.square_root) if is_switching else self

    def check(self, model: Any, streaming: bool) -> None:
        if isinstance(model, Switching):
            self.for_model(model, None).check(model, streaming)
        elif isinstance(model, LinearNonGaussian):
            for law in (*model.transition_noise, *model.observation_noise):
                mixing.check(law)
        elif not isinstance(model, LinearGaussian):
            raise TypeError(
                f"jf.RaoBlackwell needs a jf.LinearNonGaussian or a jf.Switching; "
                f"got {type(model).__name__}"
            )
        else:
            LinearNonGaussian(model)  # raises unless Q and R are diagonal


def _chosen(x: Shaped[Array, "... n"], parents: Int[Array, " n"]) -> Shaped[Array, "... n"]:
    """`x[..., parents]`, which XLA would transpose before and after."""
    rows = x.reshape(-1, len(parents))
    places = jnp.broadcast_to(parents.astype(jnp.uint32), rows.shape)
    return jnp.take_along_axis(rows, places, 1, mode="promise_in_bounds").reshape(x.shape)


def _draw_paths(
    method: Method, model: Conditional, y: Data, key: Key, count: int, scheme: str = "systematic"
) -> tuple[Float[Array, "count T k+n"], Array, Array]:
    def keep(model: Any, belief: _KalmanCloud, *_: Any) -> History:
        return History(belief.latents, belief.cloud.parents)

    (cloud, *_), total, history = scan(method, model, method.start(model, key), y, keep)
    ends = ancestors(scheme, cloud.key, cloud.weights.normalised, count)
    return trace_back(history, ends).swapaxes(0, 1), total, cloud.status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(method: Method, model: Conditional, y: Data, key: Key) -> Any:
    belief, value, _ = scan(method, model, method.start(model, key), y)
    return value, belief.cloud.status.astype(y.dtype)


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
@full_precision
def _log_likelihood_jvp(method: Any, primals: Any, tangents: Any) -> Any:
    """Fisher's identity: the score is the posterior mean of the score given the path."""
    model, y, key = primals
    latents, value, status = _draw_paths(method, *lax.stop_gradient((model, y)), key, _SCORE_PATHS)
    kalman = lean(Kalman(square_root=method.square_root))

    def joint(model: Conditional, y: Data) -> Array:
        def on_path(path: Array) -> Array:
            system, log_prob = model.along(path)
            return kalman.log_likelihood(system, y, None)[0] + log_prob

        return jax.vmap(on_path)(latents).mean()

    change = jvp_of_moving(joint, primals[:2], tangents[:2])[1]
    return (value, status.astype(y.dtype)), (change, jnp.zeros_like(value))
