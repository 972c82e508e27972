"""Counts, bounded distributions and angles against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxfilter import dist

KEY, DRAWS = jax.random.key(0), 20_000
CASES = {
    "Gamma": (lambda: dist.Gamma(2.5, 4.0), stats.gamma(2.5, scale=0.25)),
    "Beta": (lambda: dist.Beta(0.7, 4.0), stats.beta(0.7, 4)),
    "LogNormal": (lambda: dist.LogNormal(0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
    "HalfNormal": (lambda: dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
    "Uniform": (lambda: dist.Uniform(0.1, 3.5), stats.uniform(0.1, 3.4)),
    "Binomial": (lambda: dist.Binomial(3, 0.7), stats.binom(3, 0.7)),
    "Bernoulli": (lambda: dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    "NegativeBinomial": (lambda: dist.NegativeBinomial(3.0, 2.0), stats.nbinom(2, 0.4)),
    "Categorical": (
        lambda: dist.Categorical([0.2, 0, 0.8]),
        stats.rv_discrete(values=([0, 1, 2], [0.2, 0, 0.8])),
    ),
}


def assert_drawn_from(draws, theirs):
    """Within the 99.99% band of Dvoretzky, Kiefer and Wolfowitz."""
    points = np.sort(draws)
    gaps = np.searchsorted(points, points, "right") / len(points) - theirs.cdf(points)
    assert np.abs(gaps).max() < np.sqrt(np.log(2e4) / 2 / len(points))
    assert abs(points.mean(dtype=float) - theirs.mean()) <= 4.5 * theirs.std() / len(points) ** 0.5


@pytest.mark.parametrize("name", CASES)
def test_it_is_scipys(name):
    (make, theirs), x = CASES[name], np.array([-1, 0.2, 0.9, 1, 2, 3, 4] + [0] * (name != "Beta"))

    def described():
        law = make()
        return law.log_prob(x), law.cdf(x), law.mean, law.variance, law.sample(KEY, (DRAWS,))

    *found, draws = jax.jit(described)()
    logs = theirs.logpmf(x) if hasattr(theirs, "pmf") else theirs.logpdf(x)
    for ours, expected in zip(
        found, (logs, theirs.cdf(x), theirs.mean(), theirs.var()), strict=True
    ):
        np.testing.assert_allclose(ours, expected, 1e-9, 1e-12)
    assert_drawn_from(np.asarray(draws), theirs)


@pytest.mark.slow
def test_counts_of_every_size_in_one_cloud_in_float32():
    n = np.array([0, 5, 762, 100, 101, 10**4, 10**9, 10**9, 50], np.int32)
    p = np.array([0.3, 1, 0.01, 0.5, 0.5, 0.9, 1e-8, 1e-4, 0], np.float32)

    def draw(key):
        return dist.Binomial(n, p).sample(key), dist.Poisson(np.float32(n * p)).sample(key)

    with jax.enable_x64(False):
        counts = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 100_000)))
    for binomial, poisson, size, chance in zip(
        *(x.T for x in counts), n, p.astype(float), strict=True
    ):
        assert_drawn_from(binomial, stats.binom(size, chance))
        assert_drawn_from(poisson, stats.poisson(size * chance))


def test_large_arguments_in_float32():
    x = np.float32(0.25)
    with jax.enable_x64(False):
        found = jax.jit(
            lambda: [
                dist.Binomial(2**24, x).log_prob(2**22 + 900),
                dist.Gamma(2.0**22, 2.0**24).log_prob(x),
                dist.Beta(2.0**20, 3 * 2.0**20).log_prob(x),
                dist.NegativeBinomial(5.0, 1e9).log_prob(3),
            ]
        )()
    expected = [
        stats.binom.logpmf(2**22 + 900, 2**24, 0.25),
        stats.gamma.logpdf(0.25, 2**22, scale=2.0**-24),
        stats.beta.logpdf(0.25, 2**20, 3 * 2**20),
        stats.poisson.logpmf(3, 5),
    ]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_wrapped_density_sums_its_copies_and_drops_what_is_missing():
    cov, y = np.array([[1.0, 1.0], [1.0, 4.0]]), np.array([0.5, 20.0])
    law = dist.Wrapped(dist.MultivariateNormal.from_cov([0, 1], cov), [None, 5])
    copies = y + np.outer(np.arange(-20, 20), [0, 5])
    logs = jax.jit(jax.vmap(law.log_marginal))(np.array([y, [0.5, np.nan], [np.nan, 20]]))
    expected = [stats.multivariate_normal([0, 1], cov).pdf(copies).sum(), stats.norm.pdf(0.5)]
    np.testing.assert_allclose(
        np.exp(logs), [*expected, stats.norm.pdf(copies[:, 1], 1, 2).sum()], 1e-6
    )


def test_a_missing_value_leaves_the_gradient_of_a_mixture_on_a_half_line():
    def total(w):
        parts = [dist.Gamma(np.full(2, 2.0)), dist.LogNormal(np.zeros(2))]
        return dist.Mixture([w, 1 - w], parts).log_marginal(np.array([1.5, np.nan]))

    a, b = stats.gamma(2).pdf(1.5), stats.lognorm(1).pdf(1.5)
    density = 0.3 * a + 0.7 * b
    found = jax.jit(jax.value_and_grad(total))(0.3)
    np.testing.assert_allclose(found, [np.log(density), (a - b) / density])


def test_a_mixture_of_joint_densities_draws_whole_components():
    noises = [dist.Normal(np.full(2, loc)) for loc in (-9.0, 9.0)]
    parts = [dist.Transformed(noise, lambda w: 2 * w, lambda y: y / 2) for noise in noises]
    law = dist.Mixture([0.5, 0.5], parts)
    signs = np.sign(law.sample(KEY, (50,)))
    assert (signs[:, 0] == signs[:, 1]).all() and np.ptp(signs) == 2
    with pytest.raises(TypeError, match="independent entries"):
        dist.Mixture([0.5, 0.5], [parts[0], noises[1]])
