"""The extended Kalman filter on many replications of the nonlinear growth model."""

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

import jaxfilter as jf
from experiments.benchmarks.race import OURS, Job, Race

ROWS, RUNS = 100, 10_000


def filters() -> dict[str, Job]:
    model, key = jf.examples.nonlinear_growth(), jax.random.key(0)
    ys = jf.replicate(lambda key: jf.simulate(model, ROWS, key=key).observations, RUNS, key=key)

    @jax.jit
    def with_jaxfilter(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jf.filter(model, y, jf.Extended(), save="mean")
        return result.mean, result.log_likelihood

    def with_dynamax(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Its prior is on the first row's state.
        mean, slope = jax.jvp(lambda x: model.transition(x, 0.0, 0), (0.0,), (1.0,))
        params = ParamsNLGSSM(
            initial_mean=mean[None],
            initial_covariance=(5 * slope**2 + 1)[None, None],
            dynamics_function=lambda x, t: model.transition(x, 0.0, t[0]),
            dynamics_covariance=jnp.eye(1),
            emission_function=lambda x, t: x**2 / 20,
            emission_covariance=10 * jnp.eye(1),
        )
        times, fields = jnp.arange(ROWS, dtype=float)[:, None], ["filtered_means"]
        result = extended_kalman_filter(params, y, times, output_fields=fields)
        return result.filtered_means, result.marginal_loglik

    theirs = jax.jit(jax.vmap(with_dynamax))
    return {OURS: lambda: jf.batch(with_jaxfilter, ys), "dynamax": lambda: theirs(ys)}


def agree_mostly(ours: tuple[jax.Array, ...], theirs: tuple[jax.Array, ...]) -> None:
    """This filter is chaotic, so dynamax's jitter of 1e-9 grows large in a few rows."""
    for a, b in zip(ours, theirs, strict=True):
        gaps = jnp.abs(a - b) / jnp.abs(a).mean()
        assert jnp.median(gaps) < 1e-7 and jnp.mean(gaps > 1e-3) < 0.01, jnp.median(gaps)


RACES = {"extended": Race("Extended filter, 10,000 series x 100", 15, filters, agree_mostly)}
