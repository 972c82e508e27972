"""Each noise as a normal given a latent number: its log variance, or the component of a mixture."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.mixture import Mixture
from jaxfilter.dist.univariate import LocationScale, Normal

# Jumps are too rare to wait for, so the proposal is a defensive mixture that often tries one.
_DEFENSIVE_WEIGHT = 0.1


class Given(NamedTuple):
    """The normal that a latent number stands for, and that number's log probability."""

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    log_prob: Float[Array, "..."]


def check(law: Distribution) -> None:
    normals = isinstance(law, Mixture) and all(isinstance(p, Normal) for p in law.components)
    if not (normals or isinstance(law, LocationScale)):
        raise TypeError(
            "jf.RaoBlackwell needs jf.dist's Normal, Cauchy, StudentT, Pearson or Laplace noise, "
            f"or a Mixture of Normals; got {law}. Use jf.Particle"
        )


def given(law: Distribution, latent: Float[Array, "..."]) -> Given:
    if isinstance(law, Mixture):
        chosen = latent.astype(int)
        means, variances = law.of_each(lambda p: p.mean), law.of_each(lambda p: p.variance)
        return Given(means[chosen], variances[chosen], jnp.log(law.weights[chosen]))
    assert isinstance(law, LocationScale)
    zero = jnp.zeros_like(latent)
    log_prob = zero if isinstance(law, Normal) else law.log_variance_density(latent)
    return Given(law.loc + zero, law.scale**2 * jnp.exp(latent), log_prob)


def propose(
    law: Distribution, key: PRNGKeyArray, n: int, reach: Float[Array, ""]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Latent numbers, and the log of their probability over that of their proposal.

    `reach` is the squared size of the largest jump worth trying, in units of the noise.
    """
    if isinstance(law, Normal):
        return jnp.zeros(n, reach.dtype), jnp.zeros(n, reach.dtype)
    if isinstance(law, Mixture):
        chances = jnp.log(
            (1 - _DEFENSIVE_WEIGHT) * law.weights + _DEFENSIVE_WEIGHT / len(law.weights)
        )
        chosen = jax.random.categorical(key, chances, shape=(n,))
        return chosen.astype(reach.dtype), (jnp.log(law.weights) - chances)[chosen]
    assert isinstance(law, LocationScale)
    usual, defensive = random.split(key, 2)
    top = jnp.log(50 + reach / law.scale**2)
    toss = fusion_barrier(lambda key: random.uniform(key, (n,), reach.dtype), defensive)
    toss /= _DEFENSIVE_WEIGHT
    latent = jnp.where(toss < 1, toss * top, law.sample_log_variance(usual, (n,)))
    prior, within = law.log_variance_density(latent), (latent >= 0) & (latent <= top)
    wide = jnp.where(within, jnp.log(_DEFENSIVE_WEIGHT / top), -jnp.inf)
    return latent, prior - jnp.logaddexp(jnp.log1p(-_DEFENSIVE_WEIGHT) + prior, wide)
