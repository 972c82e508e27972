import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf

rng = np.random.default_rng(0)
Y = rng.normal(size=30).cumsum() + rng.normal(size=30)
Y[7] = np.nan


def layer(y, phi, noise, **options):
    def build(params):
        variances = {"transition_cov": params["vars"]["q"], "observation_cov": params["r"]}
        return jf.LinearGaussian(
            transition=phi,
            observation=1,
            observation_offset=params["mean"],
            initial_cov=1,
            **variances,
        )

    start = {"mean": 0.0, "vars": {"q": jf.positive(1.0)}, "r": jf.fixed(noise)}
    return jf.fit(build, y, start=start, **options)


def outputs(*arguments, **options):
    fit = layer(*arguments, **options)
    return jnp.array([fit.params["vars"]["q"], fit.params["mean"], fit.log_likelihood])


def test_the_gradient_matches_finite_differences():
    """In the data, in what the model closes over, and in a value that is held."""
    both = jax.jit(jax.jacrev(lambda *x: (outputs(*x),) * 2, (0, 1, 2), has_aux=True))
    slopes, _ = both(Y, 0.8, 0.7)
    for at, direction in enumerate([rng.normal(size=30), 1.0, 1.0]):
        ends = [[Y, 0.8, 0.7], [Y, 0.8, 0.7]]
        ends[0][at], ends[1][at] = ends[0][at] + 1e-4 * direction, ends[1][at] - 1e-4 * direction
        difference = (both(*ends[0])[1] - both(*ends[1])[1]) / 2e-4
        assert_allclose(np.dot(slopes[at], direction), difference, rtol=1e-5)
    assert not slopes[0][:, 7].any()


@pytest.mark.slow
def test_a_fit_that_stopped_short_has_no_gradient():
    slopes = jax.jit(jax.grad(lambda phi: outputs(Y, phi, 0.7, max_steps=2)[0]))(0.8)
    assert np.isnan(slopes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jax.grad(lambda phi: layer(Y, phi, 0.7).standard_errors["mean"]), "standard errors"),
        (jax.hessian(lambda phi: outputs(Y, phi, 0.7)[0]), "second derivative"),
    ],
)
def test_what_has_no_derivative_is_refused(function, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(function, 0.8)
