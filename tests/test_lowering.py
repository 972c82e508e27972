"""Every program exports for CUDA and TPU in float32, with nothing that needs the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf

KEY = jax.random.key(0)
SLOW = ("rao_blackwell", "parallel", "grid")
METHODS = {
    "kalman": jf.Kalman(),
    "parallel": jf.Kalman(parallel=True),
    "extended": jf.Extended(),
    "unscented": jf.Unscented(),
    "particle": jf.Particle(64, "multinomial", smoother="two_filter"),
    "rao_blackwell": jf.RaoBlackwell(8),
    "grid": jf.Grid(64),
    "trellis": jf.Trellis(3, 3),
}


def check(function, *shape):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
        text = export(jax.ShapeDtypeStruct(shape, np.float32)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("callback|lapack|cpu", name)]
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*xf32>", text)
    assert not [line for line in products if "HIGHEST" not in line]


def model(scale=1.0):
    return jf.LinearGaussian(
        transition=0.8 * scale,
        transition_cov=scale,
        observation=1,
        observation_cov=1,
        initial_cov=1,
    )


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name for name in METHODS],
)
def test_methods_and_their_gradients(name):
    method = METHODS[name]

    def verbs(y):
        results = [verb(model(), y, method, key=KEY) for verb in (jf.filter, jf.smooth)]
        if name == "trellis":  # it has modes, and no likelihood
            return results
        return results, jax.grad(lambda x: jf.log_likelihood(model(x), y, method, key=KEY))(y[0])

    check(verbs, 24)


def test_products_in_a_users_functions_have_full_precision():
    F, noise = np.eye(2, dtype=np.float32) / 2, jf.dist.Normal(np.zeros(2), 1.0)
    own = jf.StateSpace(
        initial=noise,
        transition=lambda x, v, t: F @ x + v,
        transition_noise=noise,
        observation=lambda x, t: jf.dist.Normal(x @ x, 1.0),
    )
    check(lambda y: jf.filter(own, y, jf.Particle(8), key=KEY), 24)


APPLICATIONS = {
    "fit": lambda y: jf.fit(jf.Structural(trend=1), y[:, 0]),
    "fit VARMA": lambda y: jf.fit(jf.VARMA(1, 1), y),
    "adaptive": lambda y: [
        jf.adaptive.least_squares(y[:, 0], y),
        jf.adaptive.varma(y, 1, 1),
        jf.adaptive.varma(y, 1, estimator="triangular"),
    ],
    "background": lambda y: jf.background.remove(y[:, 0], 1.0),
    "variance": lambda y: jf.background.changing_variance(y[:, 0]),
    "monitor": lambda y: jf.monitor.run(y[:, 0]),
}


@pytest.mark.parametrize("name", APPLICATIONS)
def test_applications(name):
    check(APPLICATIONS[name], 64, 2)


def test_the_check_fails_on_a_callback_and_on_a_rounded_product():
    def with_callback(y):
        return jf.filter(model(), jax.pure_callback(np.sin, y, y))

    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        check(with_callback, 24)
    with pytest.raises(AssertionError, match="dot_general"):
        check(lambda y: jnp.outer(y, y) @ y, 24)
