"""Calls that between them use every speed trick. As a script, it saves their results."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

YS = np.random.default_rng(0).normal(size=(6, 20)).cumsum(1)
YS[:, 3] = YS[0, 15:] = np.nan


def seasonal(q):
    return jf.Structural(2, 6).build({"trend_var": q, "seasonal_var": 0.1, "noise_var": 1.0})


def pair(q):
    noise = jnp.diag(jnp.stack([q, 2 * q]))
    arrays = {"transition": [[0.9, 0.2], [0, 0.5]], "observation": [1, 1], "observation_cov": 1}
    return jf.LinearGaussian(**arrays, transition_cov=noise, initial_cov=np.eye(2))


def calls():
    growth, key = jf.examples.nonlinear_growth(), jax.random.key(0)

    def shared(q):
        return jax.vmap(lambda y: jf.log_likelihood(pair(q), y))(YS).sum()

    def own(q):
        return jax.vmap(lambda q, y: jf.smooth(seasonal(q), y).var)(q * np.arange(1, 7), YS)

    def extended(q):
        return jf.batch(lambda y: jf.filter(growth, q * y, jf.Extended()).mean, YS)

    def particles(q):
        return jf.filter(growth, q * YS[1], jf.Particle(200), key=key).mean

    return jax.grad(shared), own, extended, particles


def results():
    return [jax.jit(call)(0.3) for call in calls()]


def traces():
    def alone(q):
        return jf.log_likelihood(pair(q), YS[0])

    return "".join(str(jax.make_jaxpr(call)(0.3)) for call in (*calls(), alone))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    np.savez(sys.argv[1], *results(), traces=traces())
