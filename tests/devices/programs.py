"""The programs that are held to the accelerators: each method of the crossing table, and more."""

import copy

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from tests.regimes.test_crossing import METHODS as REGIME_METHODS
from tests.test_crossing import METHODS, model, promised

KEY = jax.random.key(0)


def of_method(name):
    def program(y):
        # A copy, as JAX remembers the precision in which it first met a NumPy array.
        method = copy.deepcopy(METHODS[name][0])
        phi, y = 0.7 + 0 * y[0, 1], y[:, 0]

        def score(phi):
            return jf.log_likelihood(model(phi, method), y, method, key=KEY)

        has_gradient = promised()[name, "log_likelihood"] == "grad"
        states = [verb(model(phi, method), y, method, key=KEY) for verb in (jf.filter, jf.smooth)]
        return states, score(phi), jax.grad(score)(phi) if has_gradient else None

    return program


def structural(y):
    """A batch with diffuse states, in which each member has a model of its own."""

    def member(y):
        def built(q):
            return jf.Structural(2).build({"trend_var": q, "noise_var": 1 + 0 * q})

        q, y = 1 + y[0] ** 2, y[1:]
        score = jax.value_and_grad(lambda q: jf.log_likelihood(built(q), y))(q)
        return score, jf.log_likelihood(built(q), y), jf.smooth(built(q), y), jf.filter(built(q), y)

    return jax.vmap(member, 1)(y)


def sde(y):
    def score(rate):
        arrays = {"diffusion_cov": 1, "observation": 1, "observation_cov": 1, "initial_cov": 1}
        model = jf.LinearSDE(drift=-rate, drift_offset=lambda u: u, **arrays)
        return jf.log_likelihood(
            model, y[:, 0], inputs=jnp.nan_to_num(y[:, 1]), times=np.arange(len(y))
        )

    return jax.value_and_grad(score)(1 + y[0, 0] ** 2)


def counts(y):
    def model(q):
        return jf.DynamicGLM(jf.components.Trend()).build({"trend_var": q})

    q, y = 1 + y[0, 1] ** 2, jnp.round(3 * abs(y[:, 0]))
    score = jax.value_and_grad(lambda q: jf.log_likelihood(model(q), y))(q)
    return score, jf.filter(model(q), y), jf.forecast(model(q), y, 1)


def of_regimes(name):
    def program(y):
        (method, build, _), phi = REGIME_METHODS[name], 0.7 + 0 * y[0, 1]
        y, options = y[:, 0], {"method": method, "key": KEY}
        score = jax.value_and_grad(lambda phi: jf.log_likelihood(build(phi), y, **options))(phi)
        path = jf.viterbi(build(phi), y, method) if isinstance(method, jf.ForwardBackward) else None
        return score, path, [verb(build(phi), y, **options) for verb in (jf.filter, jf.smooth)]

    return program


def level(params):
    return jf.Structural(initial_cov=1.0).build(params | {"noise_var": 1 + 0 * params["trend_var"]})


def drawn(method):
    options = {
        "prior": {"trend_var": jf.dist.Gamma(2.0, 2.0)},
        "draws": 8,
        "warmup": 20,
        "key": KEY,
    }
    return lambda y: jf.posterior(level, y[:, 0], method, **options).samples


PROGRAMS = {name: of_method(name) for name in METHODS}
PROGRAMS |= {f"regimes {name}": of_regimes(name) for name in REGIME_METHODS} | {
    "fit MarkovSwitching": lambda y: jf.fit(jf.MarkovSwitching(2, 1), y[:, 0]).log_likelihood,
    "EM": lambda y: [
        jf.fit(family, y, optimizer=jf.EM(finish=False)).log_likelihood
        for family in (jf.LDS(1), jf.DynamicFactor(1))
    ],
    "iterated filtering": lambda y: (
        jf.fit(
            level,
            y[:, 0],
            jf.Particle(100),
            start={"trend_var": jf.positive(1.0)},
            optimizer=jf.IteratedFiltering(),
            key=KEY,
        ).params
    ),
    "NUTS": drawn(jf.Kalman()),
    "PMMH": drawn(jf.Particle(100)),
    "structural": structural,
    "SDE": sde,
    "epidemic": lambda y: jf.filter(
        jf.examples.boarding_school(), jnp.round(abs(y[:3, 0])), jf.Particle(100), key=KEY
    ),
    "tracker": lambda y: [
        jf.filter(jf.examples.range_and_bearing(1.0, 50.0, 1.0), y, method, key=KEY)
        for method in (jf.Extended(gate=0.99), jf.Particle(100, proposal="optimal", auxiliary=True))
    ],
    "local ensemble": lambda y: jf.filter(
        jf.examples.lorenz96(4),
        jnp.tile(y, 2),
        jf.Ensemble(3, 1.0, "transform", jf.GaspariCohn((np.arange(4),) * 2, 2)),
        key=KEY,
    ),
    "fit": lambda y: jf.fit(jf.Structural(trend=1), y[:, 0]).log_likelihood,
    "fit VARMA": lambda y: jf.fit(jf.VARMA(1, 1), y).log_likelihood,
    "fit ARIMA": lambda y: jf.fit(jf.ARIMA((1, 1, 0), (0, 0, 1, 2)), y[:, 0]).log_likelihood,
    "Laplace": counts,
    "adaptive": lambda y: [
        jf.adaptive.least_squares(y[:, 0], y[:, 1]).coefficients,
        jf.adaptive.varma(y, 1, 1).ar,
        jf.adaptive.varma(y, 1, estimator="triangular").ar,
    ],
    "background": lambda y: jf.background.remove(y[:, 0], 1.0, burn_in=2).background,
    "variance": lambda y: jf.background.changing_variance(y[:, 0]).mean,
    "monitor": lambda y: jf.monitor.run(y[:, 0]).level,
    "daumer": lambda y: jf.monitor.run(y[:, 0], method=jf.monitor.Daumer(start=10), season=2).level,
}


def data(name, dtype):
    rows = {"background": 41, "fit VARMA": 41, "EM": 41}.get(name, 15)
    y = np.random.default_rng(0).normal(size=(rows, 2))
    y[:, 0] += 5 * np.maximum(np.cos(0.7 * np.arange(rows)), 0) * (name == "background")
    y[5] = np.nan
    return y.astype(dtype)
