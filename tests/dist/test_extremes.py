"""Large arguments in float32, rates of 0, and other libraries' integers."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats

import jaxfilter as jf

KEY, single = jax.random.key(0), np.float32


@pytest.mark.parametrize(("dtype", "share"), [(single, 5e-6), (np.float64, 1e-13)])
def test_poisson_keeps_its_digits(dtype, share):
    rates = np.repeat([1e-3, 0.7, 11.5, 40, 1e3, 1e6, 1e8], 5).astype(dtype)
    counts = np.round(np.abs(rates + np.tile([0, 1, -3, 9, 30], 7) * rates**0.5)).astype(dtype)
    with mpmath.workdps(40):
        pairs = zip(map(float, counts), map(float, rates), strict=True)
        exact = [float(x * mpmath.log(rate) - rate - mpmath.loggamma(x + 1)) for x, rate in pairs]
    found = jf.dist.Poisson(rates).log_prob(counts)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, exact, rtol=share)


def test_students_t_tends_to_the_normal_in_float32():
    df = np.array([0.5, 3, 23, 25, 50, 60, 1e3, 1e6, 1e9], single)[:, None]
    x = np.array([-4, -1, 0.1, 1], single)
    law, exact = jf.dist.StudentT(df), stats.t(df.astype(float))
    np.testing.assert_allclose(law.log_prob(x), exact.logpdf(x), rtol=5e-6)
    np.testing.assert_allclose(law.cdf(x), exact.cdf(x), rtol=2e-4)


def counts_model(rate):
    return jf.StateSpace(
        initial=jf.dist.Normal(),
        transition=lambda x, v, t: v,
        transition_noise=jf.dist.Normal(),
        observation=lambda x, t: jf.dist.Poisson(rate(x)),
    )


def test_a_particle_likelihood_of_huge_counts():
    model, y = counts_model(lambda x: 1e8 + 1e4 * x), single([1e8 + 1e4])
    found = jf.log_likelihood(model, y, jf.Particle(10_000), key=KEY)
    # The weights' relative deviation is 0.6, so the estimate's is 0.006.
    assert found == pytest.approx(stats.norm(0, 2**0.5 * 1e4).logpdf(1e4), abs=0.025)


@pytest.mark.parametrize(
    ("method", "error"), [(jf.Grid(600, (-6, 6)), 1e-3), (jf.Particle(20_000), 0.03)], ids=repr
)
def test_a_rate_of_zero_has_a_finite_gradient(method, error):
    y, x = np.array([2.0, 0.0, 1.0]), np.linspace(-8, 8, 16_001)

    def by_quadrature(rho):
        each = stats.poisson(rho * np.maximum(x, 0)).pmf(y[:, None]) * stats.norm.pdf(x)
        return np.log(np.trapezoid(each, x)).sum()

    def likelihood(rho):
        return jf.log_likelihood(
            counts_model(lambda x: rho * jnp.maximum(x, 0)), y, method, key=KEY
        )

    exact = (by_quadrature(1.5 + 1e-5) - by_quadrature(1.5 - 1e-5)) / 2e-5
    assert jax.grad(likelihood)(1.5) == pytest.approx(exact, abs=error)


def test_a_distribution_of_integers_from_numpyro():
    def chances(x):
        return jax.nn.softmax(jnp.array([-1.0, 0.0, 1.0]) * x[..., None])

    model = jf.StateSpace(
        initial=jf.dist.Normal(),
        transition=lambda x, v, t: v,
        transition_noise=jf.dist.Normal(),
        observation=lambda x, t: numpyro.distributions.Categorical(chances(x)),
    )
    x, grid = np.linspace(-8, 8, 4001), jf.Grid(400, (-7, 7))
    marginal = np.trapezoid(stats.norm.pdf(x)[:, None] * chances(x), x, axis=0)
    found = jf.log_likelihood(model, [2, np.nan, 1], grid)
    assert found == pytest.approx(np.log(marginal[1:]).sum(), abs=1e-4)
    assert set(jf.simulate(model, 30, key=KEY).observations.ravel().tolist()) == {0, 1, 2}
    assert jax.jit(lambda y: jf.log_likelihood(model, y, grid))(np.array([2, 0.5, 1])) == -np.inf
