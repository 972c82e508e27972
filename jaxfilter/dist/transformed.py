"""An observation given as y = h(x, w), by way of its inverse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.backend.staging import Staged, stage
from jaxfilter.dist.base import Compound, Distribution, Shape
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.dist.univariate import Normal


class Transformed(Compound):
    """y = forward(w), with w ~ `noise` and w = inverse(y).

    The density is that of w times |∂w/∂y|, which autodiff supplies. Where `inverse` is not
    finite, y is impossible.

    Args:
        noise: The distribution of w.
        forward, inverse: Functions that keep its shape.

    Example:
        >>> law = jf.dist.Transformed(jf.dist.Normal(), jnp.exp, jnp.log)
        >>> law.log_prob(0.5).shape
        ()
    """

    noise: Distribution
    forward: Staged
    inverse: Staged

    def __init__(
        self, noise: Any, forward: Callable[[Array], Array], inverse: Callable[[Array], Array]
    ) -> None:
        noise = as_distribution("noise", noise)
        w = jax.eval_shape(noise.sample, jax.eval_shape(jax.random.key, 0))
        there = stage(forward, w)
        back = stage(inverse, there.outputs)
        if not there.outputs.shape == back.outputs.shape == w.shape:
            raise ValueError(
                f"forward and inverse must keep the shape of the noise, {w.shape}; "
                f"got {there.outputs.shape} and {back.outputs.shape}"
            )
        self._set(noise=noise, forward=there, inverse=back)

    @property
    def shape(self) -> Shape:
        return self.noise.shape

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._each(self._log_one, x)

    def _log_one(self, y: Array) -> Array:
        # Masking afterwards alone would leave NaN in the gradient.
        possible = jnp.isfinite(lax.stop_gradient(self.inverse(y))).all()
        y = jnp.where(possible, y, self._stand_in())
        w, slope = self.inverse(y), jax.jacfwd(self.inverse)(y).reshape(y.size, y.size)
        stretch = jnp.log(jnp.abs(slope[0, 0])) if y.size == 1 else jnp.linalg.slogdet(slope)[1]
        return jnp.where(possible, self.noise.log_prob(w).sum() + stretch, -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._expect("mean", lambda y: y)

    @property
    def variance(self) -> Float[Array, "..."]:
        mean = self.mean
        return self._expect("variance", lambda y: (y - mean) ** 2)

    def _expect(self, what: str, function: Callable[[Array], Array]) -> Array:
        """By Gauss-Hermite quadrature, for scalar normal noise."""
        if not isinstance(self.noise, Normal) or self.shape not in ((), (1,)):
            raise self._lacks(what)
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        noises = self.noise.loc + self.noise.scale * nodes.reshape(-1, *self.shape)
        values = function(self._each(self.forward, noises))
        return (weights / weights.sum()).astype(values.dtype) @ values

    def sample_with_score(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        w, score = self.noise.sample_with_score(key, shape)
        return self._each(self.forward, w), score

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        centre = self.noise.mean
        rising = (self.forward(centre + self.noise.spread()) > self.forward(centre)).all()
        w = self._each(self.inverse, x)
        # Outside the range of `forward`, all or none of the mass is below x.
        outside = jnp.where((x > self.forward(centre)) == rising, jnp.inf, -jnp.inf)
        below, above = self.noise.tails(jnp.where(jnp.isnan(w), outside, w))
        return jnp.where(rising, below, above), jnp.where(rising, above, below)

    def log_marginal(self, y: Float[Array, " n"]) -> Float[Array, ""]:
        y = y.reshape(self.shape)
        seen = ~jnp.isnan(y)
        y = jnp.where(seen, y, self._stand_in())
        if y.size == 1:
            return jnp.where(seen.all(), self._log_one(y), 0)
        # Part of an observation has a density only if each entry depends on its own noise.
        slope = jax.jacfwd(self.inverse)(y)
        separable = jnp.all((slope == 0) | jnp.eye(y.size, dtype=bool))
        w = self.inverse(y)
        part = self.noise.log_marginal(jnp.where(seen, w, jnp.nan))
        part += jnp.log(jnp.abs(jnp.where(seen & separable, jnp.diag(slope), 1))).sum()
        part = jnp.where(jnp.isfinite(w).all(), part, -jnp.inf)
        return jnp.select(
            [seen.all(), ~seen.any(), separable], [self._log_one(y), 0, part], jnp.nan
        )

    def is_valid(self) -> Bool[Array, ""]:
        return self.noise.is_valid()

    def _each(self, function: Callable[[Array], Array], x: ArrayLike) -> Array:
        x = jnp.asarray(x, self.forward.outputs.dtype)
        for _ in range(x.ndim - len(self.shape)):
            function = jax.vmap(function)
        return function(x)
