"""Other libraries' distributions, and users' own, as pytrees with the methods that we need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.backend.staging import Staged, stage
from jaxfilter.core.pytree import static
from jaxfilter.dist.base import Distribution, Shape


class Foreign(Distribution):
    """An object with `sample(key, shape)` and `log_prob(x)`, traced for one draw."""

    draw: Staged
    density: Staged
    # Whichever of cdf, mean, variance and covariance_matrix the object has.
    optional: dict[str, Staged]
    name: str = static()

    def __init__(self, source: Any) -> None:
        key = jax.eval_shape(jax.random.key, 0)
        draw = stage(lambda key: source.sample(key, ()), key)
        real = jax.eval_shape(lambda key: 1.0 * draw(key), key)

        def density(x: Array) -> Array:
            """Whole numbers may serve as indices there, so they get their own type back."""
            own = x.astype(draw.outputs.dtype)
            return jnp.where((own == x).all(), source.log_prob(own), -jnp.inf)

        is_real = real.dtype == draw.outputs.dtype
        optional = {"cdf": _if_offered(lambda x: source.cdf(x), real)}
        for name in ("mean", "variance", "covariance_matrix"):
            optional[name] = _if_offered(lambda name=name: jnp.asarray(getattr(source, name)))
        self._set(
            draw=draw,
            density=stage(source.log_prob if is_real else density, real),
            optional={name: staged for name, staged in optional.items() if staged is not None},
            name=type(source).__name__,
        )

    def __repr__(self) -> str:
        return self.name

    @property
    def shape(self) -> Shape:
        return self.draw.outputs.shape

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._over_leading_axes(self.density, x)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self._offered("mean")(), self.shape)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self._offered("variance")(), self.shape)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        keys = jax.random.split(key, shape).ravel()
        return 1.0 * jax.vmap(self.draw)(keys).reshape((*shape, *self.shape))

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._over_leading_axes(self._offered("cdf"), x)

    def covariance(self) -> Float[Array, "n n"]:
        if "covariance_matrix" in self.optional:
            return self.optional["covariance_matrix"]()
        return self._independent()

    def _offered(self, name: str) -> Staged:
        if name not in self.optional:
            raise self._lacks(name)
        return self.optional[name]

    def _over_leading_axes(self, function: Staged, x: ArrayLike) -> Array:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), self.shape))
        values = jax.vmap(function)(x.reshape(-1, *self.shape))
        return values.reshape(x.shape[: x.ndim - len(self.shape)] + values.shape[1:])


def is_law(node: Any) -> bool:
    return hasattr(node, "sample") and hasattr(node, "log_prob")


def as_distribution(name: str, value: Any) -> Distribution:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, type) or not is_law(value):
        raise TypeError(
            f"{name} must be a distribution such as jf.dist.Normal(0.0, 1.0), or any object with "
            f"sample(key, shape) and log_prob(x); got {type(value).__name__}"
        )
    return Foreign(value)


def _if_offered(function: Callable[..., Any], *examples: Any) -> Staged | None:
    try:
        return stage(function, *examples)
    except (AttributeError, NotImplementedError, TypeError):
        return None
