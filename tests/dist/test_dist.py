"""The distributions against scipy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import integrate, stats

from jaxfilter import dist
from jaxfilter.backend import random, series

KEY = jax.random.key(0)
PAIRS = {
    "normal": (lambda: dist.Normal(1, 2), stats.norm(1, 2)),
    "cauchy": (lambda: dist.Cauchy(1, 2), stats.cauchy(1, 2)),
    "laplace": (lambda: dist.Laplace(1, 2), stats.laplace(1, 2)),
    "student": (lambda: dist.StudentT(3.5, 1, 2), stats.t(3.5, 1, 2)),
    "pearson": (lambda: dist.Pearson(1, 1, 2), stats.cauchy(1, 2)),
    "lognormal": (
        lambda: dist.Transformed(
            dist.Normal(), lambda w: 2 * jnp.exp(-w), lambda y: -jnp.log(y / 2)
        ),
        stats.lognorm(1, scale=2),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_density_cdf_and_draws(name):
    make, peer = PAIRS[name]
    x = np.array([-40, -1, 0.5, 1, 3, 25.0])

    @jax.jit
    def run():
        law = make()
        return law.log_prob(x), law.tails(x), law.sample(KEY, (20_000,))

    log_prob, (below, above), draws = run()
    np.testing.assert_allclose(log_prob, peer.logpdf(x), rtol=1e-10)
    np.testing.assert_allclose(below, peer.cdf(x), rtol=1e-9)
    np.testing.assert_allclose(above, peer.sf(x), rtol=1e-9)
    assert stats.kstest(draws, peer.cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", ["cauchy", "laplace", "student"])
def test_a_heavy_tail_is_a_mixture_of_normals(name):
    make, peer = PAIRS[name]
    u = np.linspace(-30, 40, 4001)
    mixed = stats.norm(1, 2 * np.exp(u / 2)).pdf(4.0) * np.exp(make().log_variance_density(u))
    np.testing.assert_allclose(integrate.trapezoid(mixed, u), peer.pdf(4.0), rtol=1e-8)


def test_mixture():
    law, x = dist.Mixture([0.9, 0.1], [dist.Normal(), dist.Normal(3, 5)]), np.array([-2.0, 8])

    def mixed(method, x):
        return 0.9 * getattr(stats.norm, method)(x) + 0.1 * getattr(stats.norm(3, 5), method)(x)

    np.testing.assert_allclose(law.log_prob(x), np.log(mixed("pdf", x)))
    np.testing.assert_allclose([law.mean, law.variance], [0.3, 0.9 + 0.1 * 34 - 0.09])
    draws = jax.jit(lambda: law.sample(KEY, (20_000,)))()
    assert stats.kstest(draws, lambda x: mixed("cdf", x)).pvalue > 1e-4


def test_poisson():
    x = np.array([0, 3, 2.5, -1])
    for rate in (0.0, 4.0):
        np.testing.assert_allclose(dist.Poisson(rate).log_prob(x), stats.poisson(rate).logpmf(x))
    np.testing.assert_allclose(dist.Poisson(4.0).cdf(x), stats.poisson(4).cdf(x))


def test_multivariate_normal_leaves_out_missing_entries():
    loc, cov = np.array([1.0, 2, 3]), np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 1.0]])
    law, x = dist.MultivariateNormal.from_cov(loc, cov), np.array([0.0, 1, 5])
    full, part = law.log_prob(np.array([x, [0, np.nan, 5]]))
    np.testing.assert_allclose(full, stats.multivariate_normal(loc, cov).logpdf(x))
    np.testing.assert_allclose(
        part, stats.multivariate_normal(loc[::2], cov[::2, ::2]).logpdf(x[::2])
    )


def test_the_cipher_is_threefry():
    key, counts = np.array([123, 456], np.uint32), np.arange(8, dtype=np.uint32)
    ours = jax.jit(random._threefry)(*key, counts[:4], counts[4:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counts))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_series_are_exact_to_rounding_and_normals_are_independent(dtype):
    x, eps = np.geomspace(2.0**-60, 1, 1000).astype(dtype), np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(series.log)(x), np.log(x.astype(float)), rtol=4 * eps)
    np.testing.assert_allclose(jax.jit(series.sine)(x * 1.57), np.sin(x * 1.57), rtol=4 * eps)
    z = np.asarray(jax.jit(lambda: random.normal(KEY, (2, 200_000), dtype))())
    assert z.dtype == dtype and stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    for power in (1, 2):  # the two rows are the two sides of the same triangles
        assert abs(np.corrcoef(z**power)[0, 1]) < 4.5 / np.sqrt(200_000)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Normal(0, -1), "scale must be 0 or more"),
        (lambda: dist.StudentT(0), "df must be above 0"),
        (lambda: dist.Normal(np.zeros(2), np.ones(3)), "must broadcast"),
        (lambda: dist.Mixture([0.5, 0.6], [dist.Normal()] * 2), "sum to 1"),
        (lambda: dist.MultivariateNormal.from_cov([0, 0], [[1, 2], [2, 1]]), "semidefinite"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_transformed_distribution_has_moments_and_a_gradient_outside_its_range():
    def shifted(by):
        return dist.Transformed(dist.Normal(), lambda w: by + jnp.exp(w), lambda y: jnp.log(y - by))

    assert jax.jit(jax.grad(lambda by: jnp.exp(shifted(by).log_prob(1.0))))(2.0) == 0
    moments = jax.jit(lambda: (shifted(2.0).mean, shifted(2.0).variance))()
    np.testing.assert_allclose(moments, stats.lognorm(1, loc=2).stats())
