"""Structure that survives tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.models.linear import as_system
from tests.reference import assert_close, random_data

VALUES = {
    "transition": [0.9, -0.5],
    "transition_cov": [1.0, 2],
    "observation": [1.0, 3],
    "observation_cov": [0.5, 2],
    "initial_cov": [3.0, 4],
}
Y = random_data(0, 9, 2)


def model(diagonal, **changes):
    return jf.LinearGaussian(**{n: diagonal(np.array(x)) for n, x in VALUES.items()} | changes)


def test_a_model_of_diagonals_has_the_gradient_of_the_dense_one():
    score = jax.jit(jax.value_and_grad(jf.log_likelihood))
    (value, ours), (expected, dense) = (score(model(kind), Y) for kind in (jf.Diagonal, np.diag))
    assert_close(value, expected)
    for name in VALUES:
        assert_close(getattr(ours, name).values, np.diag(getattr(dense, name)))


@pytest.mark.slow
def test_every_kind_of_method_takes_one_that_varies_in_time():
    r, key = np.linspace(0.5, 2, 20).reshape(10, 2), jax.random.key(0)
    models = (
        model(jf.Diagonal, observation_cov=jf.Diagonal(r)),
        model(np.diag, observation_cov=r[:, None] * np.eye(2)),
    )
    for call in (
        lambda m: jf.forecast(m, Y, 1).cov,
        lambda m: jf.step(m, jf.start(m), Y[0])[1].cov,
        lambda m: jf.simulate(m, 5, key=key).observations,
        lambda m: jf.filter(m, Y, jf.Particle(50, ess_threshold=1.0), key=key).mean,
        lambda m: jf.filter(m, Y, jf.RaoBlackwell(4), key=key).mean,
    ):
        assert_close(*(jax.jit(call)(m) for m in models))


def test_a_traced_diag_is_recognised_and_nothing_else_is():
    def _diag(r):
        return jnp.outer(r, r)

    def is_diagonal(build, transform):
        seen = []

        def score(r):
            system = as_system(model(np.diag, observation_cov=build(r)), r.dtype)
            seen.append(isinstance(system.R, jf.Diagonal))
            return r.sum()

        jax.eval_shape(jax.vmap(transform(score)), np.ones((3, 2)))
        return seen[0]

    for transform in (lambda f: f, jax.grad, jax.jit):
        assert is_diagonal(jnp.diag, transform)
        for other in (lambda r: jnp.diag(r) + 0.1, lambda r: jnp.diag(r[:1], 1), jax.jit(_diag)):
            assert not is_diagonal(other, transform)


@pytest.mark.parametrize(
    ("values", "message"),
    [([1.0, -1], "negative variance"), ([1.0, 1, 1], r"shape \(2, 2\)"), ([1, np.nan], "finite")],
)
def test_a_bad_one_names_the_argument(values, message):
    with pytest.raises(ValueError, match=f"observation_cov.*{message}"):
        model(np.diag, observation_cov=jf.Diagonal(values))
