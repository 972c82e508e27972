"""`jf.RaoBlackwell`: the mixture Kalman filter (Chen and Liu 2000)."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core import linalg, loops, weighted
from jaxfilter.core.batching import if_any, vectorised
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.derivatives import jvp_of_moving
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.linalg import diagonal, root
from jaxfilter.core.method import Key, Method, Row, Rows, Time, cast
from jaxfilter.core.pytree import Module, choose, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.gaussian import filtering
from jaxfilter.gaussian.filtering import Belief
from jaxfilter.gaussian.system import System
from jaxfilter.methods.kalman import Kalman
from jaxfilter.methods.particle.cloud import MOST_PARTICLES, Cloud, Weights
from jaxfilter.methods.particle.resampling import ancestors
from jaxfilter.methods.rao_blackwell import mixing, paths
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.non_gaussian import LinearNonGaussian

_PATHS_AT_ONCE = 50
_SCORE_PATHS = 16


class _Prepared(Module):
    system: System
    laws: Any  # those of the state's noises, then of the series'


class _Swarm(NamedTuple):
    cloud: Cloud  # of Kalman beliefs
    latents: Float[Array, "n k+n"]
    last_seen: Row
    largest_change: Float[Array, ""]


class RaoBlackwell(Method):
    """`n` particles, each a Kalman filter with its own history of noise variances.

    Args:
        paths: How many of those histories `smooth` draws. It runs a Kalman smoother on each.
        square_root: As for `jf.Kalman`.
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

    def prepare(self, model: Any, dtype: Any) -> _Prepared:
        model = _resolved(model, dtype)
        laws = (*model.transition_noise, *model.observation_noise)
        return _Prepared(self._kalman.prepare(model.linear, dtype), laws)

    def start(self, model: _Prepared, key: Key) -> _Swarm:
        assert key is not None
        belief, dtype = self._kalman.start(model.system, None), model.system.initial_mean.dtype
        beliefs = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.n, *x.shape)), belief)
        unseen = jnp.full(loops.at_row(model.system.R, 0).shape[-1], jnp.nan, dtype)
        cloud = Cloud.first(beliefs, jnp.zeros(self.n, dtype), key)
        return _Swarm(
            cloud, jnp.zeros((self.n, len(model.laws)), dtype), unseen, jnp.zeros((), dtype)
        )

    def step(self, model: _Prepared, belief: _Swarm, y: Row, t: Time) -> tuple[_Swarm, Estimate]:
        swarm = belief
        key, picking, *drawing = jax.random.split(swarm.cloud.key, 2 + len(model.laws))
        parents, logs = self._select(swarm.cloud.weights, picking)
        before, wide = swarm.cloud.particles._replace(augmentation=None), swarm.cloud.particles[-1]

        def chosen(tree: Any) -> Any:
            return jax.tree.map(lambda x: x[parents], tree)

        is_open = wide is not None and wide.is_open.any()
        before = chosen(before)._replace(
            augmentation=if_any(is_open, lambda: chosen(wide), lambda: wide)
        )

        change = jnp.fmax(swarm.largest_change, jnp.nanmax(jnp.abs(y - swarm.last_seen)))
        sizes = jnp.concatenate([model.system.Q.values, model.system.R.values])
        reaches = lax.stop_gradient(4 * change**2 * linalg.reciprocal(sizes, sizes > 0))
        draws = map(mixing.propose, model.laws, drawing, [self.n] * len(drawing), reaches)
        latents, ratios = (jnp.stack(part, axis=1) for part in zip(*draws, strict=True))

        def advance(model: _Prepared, belief: Belief, latent: Array, y: Row, t: Time) -> Any:
            return self._kalman.step(_given(model, latent), belief, y, t)

        beliefs, each = jax.vmap(lambda *own: vectorised(advance, model, *own, y, t))(
            before, latents
        )
        assert each.cov is not None
        weights, log_likelihood = Weights.of(logs + ratios.sum(1) + each.log_likelihood)
        estimate = Estimate(
            *weighted.mixture_moments(each.mean, each.cov, weights.shares),
            jnp.where(jnp.isnan(y).all(), 0, log_likelihood),
            {"ess": weights.ess},
        )
        cloud = swarm.cloud.followed_by(beliefs, weights, parents, key)
        return _Swarm(cloud, latents, jnp.where(jnp.isnan(y), swarm.last_seen, y), change), estimate

    def _select(self, weights: Weights, key: PRNGKeyArray) -> tuple[Int[Array, " n"], Array]:
        """Resample by the weights' square roots, so a jump lives until later rows confirm it."""
        softened = Weights.of(weights.logs / 2)[0]

        def resampled() -> tuple[Array, Array]:
            parents = ancestors("systematic", key, softened.shares)
            logs = weights.logs - lax.stop_gradient(softened.logs)
            return parents, logs[parents] - math.log(self.n)

        def kept() -> tuple[Array, Array]:
            return jnp.arange(self.n, dtype=jnp.int32), weights.logs

        # Inside a custom derivative, a branch that differs across a batch has no reverse mode.
        due = softened.ess < 0.8 * self.n
        return if_any(due, lambda: choose(due, resampled(), kept()), kept)

    def quantiles(self, belief: _Swarm, levels: tuple[float, ...]) -> Float[Array, "d q"]:
        means, covs = jax.vmap(filtering.moments)(belief.cloud.particles)
        return _quantiles(means, covs, belief.cloud.weights.shares, levels)

    def predict_observation(
        self, model: _Prepared, belief: _Swarm, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        def of_particle(one: Belief, latent: Array) -> tuple[Array, Array]:
            return self._kalman.predict_observation(_given(model, latent), one, t, ())

        means, covs = jax.vmap(of_particle)(belief.cloud.particles, belief.latents)
        shares = belief.cloud.weights.shares
        quantiles = _quantiles(means, covs, shares, levels) if levels else None
        return *weighted.mixture_moments(means, covs, shares), quantiles

    def log_likelihood(self, model: Any, y: Rows, key: Key) -> tuple[Array, Array]:
        value, status = _log_likelihood(self, _resolved(model, y.dtype), y, key)
        return value, status.astype(jnp.int32)

    def smooth(self, model: Any, y: Rows, key: Key, save: Save) -> Result:
        model = _resolved(model, y.dtype)
        latents, total, status = self._draw_paths(model, y, key, self.paths)
        each_save = Save("cov" if save.moments == "cov" else "var", (), save.readout)

        def along(path: Array) -> tuple[Result, Array]:
            gaussian, log_prob = paths.along(model, path)
            smoothed = self._kalman.smooth(gaussian, y, None, each_save)
            return smoothed, smoothed.log_likelihood + log_prob

        size = math.gcd(self.paths, _PATHS_AT_ONCE)
        each, joint = lax.map(along, lax.stop_gradient(latents), batch_size=size)
        # The shares are equal, but a gradient must know how each path's chance would change.
        shares = jax.nn.softmax(weighted.only_derivative(joint))

        def describe(row: tuple[Array, Array]) -> dict[str, Any]:
            means, covs = row[0], row[1] if row[1].ndim == 3 else jax.vmap(jnp.diag)(row[1])
            quantiles = _quantiles(means, covs, shares, save.levels) if save.levels else None
            return save.row(*weighted.mixture_moments(means, covs, shares), quantiles)

        spreads = each.var if each.cov is None else each.cov
        rows = lax.map(describe, (each.mean.swapaxes(0, 1), spreads.swapaxes(0, 1)))
        worst = each.status.max()
        return self._result(rows, save, total, first_failure((worst > 0, worst), (True, status)))

    def sample(self, model: Any, y: Rows, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        model, (filtering, sampling) = _resolved(model, y.dtype), jax.random.split(key)
        latents, _, status = self._draw_paths(model, y, filtering, n, "multinomial")
        states, own = lax.map(
            lambda pair: self._kalman.sample(paths.along(model, pair[0])[0], y, 1, pair[1]),
            (jax.random.permutation(sampling, latents), jax.random.split(sampling, n)),
            batch_size=math.gcd(n, _PATHS_AT_ONCE),
        )
        return states[:, 0], first_failure((own.max() > 0, own.max()), (True, status))

    def _draw_paths(
        self, model: LinearNonGaussian, y: Rows, key: Key, count: int, scheme: str = "systematic"
    ) -> tuple[Float[Array, "count T k+n"], Array, Array]:
        def keep(method: Any, model: Any, swarm: _Swarm, *_: Any) -> tuple[Array, Array]:
            return swarm.latents, swarm.cloud.parents

        def back(index: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return row[1][index], row[0][index]

        prepared = self.prepare(model, y.dtype)
        (cloud, *_), total, history = self._run(prepared, self.start(prepared, key), y, keep)
        ends = ancestors(scheme, cloud.key, cloud.weights.shares, count)
        return lax.scan(back, ends, history, reverse=True)[1].swapaxes(0, 1), total, cloud.status

    @property
    def _kalman(self) -> Kalman:
        return Kalman(square_root=self.square_root, _may_share=False)

    def _status(self, belief: _Swarm) -> Int[Array, ""]:
        return belief.cloud.status

    def _retry(self, status: Status) -> Method | None:
        return self._kalman._retry(status) and replace(self, square_root=True)

    def _check(self, model: Any, streaming: bool = False) -> None:
        if isinstance(model, LinearNonGaussian):
            for law in (*model.transition_noise, *model.observation_noise):
                mixing.check(law)
        elif not isinstance(model, LinearGaussian):
            raise TypeError(
                f"jf.RaoBlackwell needs a jf.LinearNonGaussian; got {type(model).__name__}"
            )
        else:
            LinearNonGaussian(model)  # raises unless Q and R are diagonal


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(method: RaoBlackwell, model: LinearNonGaussian, y: Rows, key: Key) -> Any:
    value, status = Method.log_likelihood(method, model, y, key)
    return value, status.astype(y.dtype)


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
@linalg.full_precision
def _log_likelihood_jvp(method: RaoBlackwell, primals: Any, tangents: Any) -> Any:
    """Fisher's identity: the score is the posterior mean of the score given the path."""
    model, y, key = primals
    latents, value, status = method._draw_paths(*lax.stop_gradient((model, y)), key, _SCORE_PATHS)

    def joint(model: LinearNonGaussian, y: Rows) -> Array:
        def on_path(path: Array) -> Array:
            gaussian, log_prob = paths.along(model, path)
            return method._kalman.log_likelihood(gaussian, y, None)[0] + log_prob

        return jax.vmap(on_path)(latents).mean()

    change = jvp_of_moving(joint, primals[:2], tangents[:2])[1]
    return (value, status.astype(y.dtype)), (change, jnp.zeros_like(value))


def _resolved(model: Any, dtype: Any) -> LinearNonGaussian:
    model = LinearNonGaussian(model) if isinstance(model, LinearGaussian) else model
    return replace(cast(model, dtype), linear=model.linear._resolved(dtype)._with_diagonal_noise())


def _given(model: _Prepared, latent: Float[Array, " k+n"]) -> System:
    """The system of one particle in one row."""
    system, normal = model.system, paths.normals(model.laws, latent)
    q, r = system.Q.values, system.R.values
    variances = jnp.concatenate([q, r]) * normal.variance
    means = root(jnp.concatenate([q, r])) * normal.mean
    push = means[: len(q)] if system.G is None else system.G @ means[: len(q)]
    return replace(
        system,
        Q=Diagonal(variances[: len(q)]),
        R=Diagonal(variances[len(q) :]),
        c=push if system.c is None else push + system.c,
        d=means[len(q) :] if system.d is None else means[len(q) :] + system.d,
    )


def _quantiles(
    means: Float[Array, "n d"],
    covs: Float[Array, "n d d"],
    shares: Array,
    levels: tuple[float, ...],
) -> Float[Array, "d q"]:
    stds = root(diagonal(covs))
    unknown = jnp.isinf(stds).any(0)
    stds = jnp.where(unknown, 1, stds)

    def cdf(x: Array) -> Array:
        return shares @ jnp.where(stds > 0, ndtr((x - means) / stds), x >= means)

    centre = shares @ means
    found = weighted.solve_quantiles(cdf, centre, shares @ (stds + jnp.abs(means - centre)), levels)
    return weighted.unbounded(unknown[:, None], found, levels)
