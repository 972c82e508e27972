"""Distributions. They take a location and a scale, never a variance.

Any other object with `sample(key, shape)` and `log_prob(x)` serves as well, as NumPyro's do.
"""

from jaxfilter.dist.base import Distribution
from jaxfilter.dist.bounded import Beta, Gamma, HalfNormal, LogNormal, Uniform
from jaxfilter.dist.discrete import Bernoulli, Binomial, Categorical, NegativeBinomial, Poisson
from jaxfilter.dist.mixture import Mixture
from jaxfilter.dist.multivariate import MultivariateNormal
from jaxfilter.dist.transformed import Transformed
from jaxfilter.dist.univariate import Cauchy, Laplace, Normal, Pearson, StudentT
from jaxfilter.dist.wrapped import Wrapped

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Distribution",
    "Gamma",
    "HalfNormal",
    "Laplace",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Pearson",
    "Poisson",
    "StudentT",
    "Transformed",
    "Uniform",
    "Wrapped",
]
