"""The extended and unscented filters on many replications of the nonlinear growth model."""

import functools

import jax
import jax.numpy as jnp
from dynamax import nonlinear_gaussian_ssm as peer

import jaxfilter as jf
from experiments.benchmarks.race import BATCH, BOTH, OURS, Job, Race

ROWS, RUNS = 100, 10_000


def filters(unscented: bool) -> dict[str, Job]:
    model, key = jf.examples.nonlinear_growth(), jax.random.key(0)
    ys = jf.replicate(lambda key: jf.simulate(model, ROWS, key=key).observations, RUNS, key=key)

    @jax.jit
    def with_jaxfilter(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jf.filter(model, y, jf.Unscented() if unscented else jf.Extended(), save="mean")
        return result.mean, result.log_likelihood

    # dynamax's prior is on the first row's state, which is one prediction from ours.
    if unscented:
        points = model.transition(15**0.5 * jnp.array([0.0, 1, -1]), 0.0, 0)
        weights = jnp.array([4, 1, 1]) / 6
        mean = weights @ points
        variance, scaling = weights @ (points - mean) ** 2, peer.UKFHyperParams(1, 0, 2)
        run = functools.partial(peer.unscented_kalman_filter, hyperparams=scaling)
    else:
        mean, slope = jax.jvp(lambda x: model.transition(x, 0.0, 0), (0.0,), (1.0,))
        variance, run = 5 * slope**2, peer.extended_kalman_filter

    def with_dynamax(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        params = peer.ParamsNLGSSM(
            initial_mean=mean[None],
            initial_covariance=(variance + 1)[None, None],
            dynamics_function=lambda x, t: model.transition(x, 0.0, t[0]),
            dynamics_covariance=jnp.eye(1),
            emission_function=lambda x, t: x**2 / 20,
            emission_covariance=10 * jnp.eye(1),
        )
        times = jnp.arange(ROWS, dtype=float)[:, None]
        result = run(params, y, inputs=times, output_fields=["filtered_means"])
        return result.filtered_means, result.marginal_loglik

    ours, theirs = (jax.jit(jax.vmap(one)) for one in (with_jaxfilter, with_dynamax))
    return {
        OURS: lambda: ours(ys),
        BATCH: lambda: jf.batch(with_jaxfilter, ys),
        "dynamax": lambda: theirs(ys),
    }


def agree_mostly(ours: tuple[jax.Array, ...], theirs: tuple[jax.Array, ...]) -> None:
    """These filters are chaotic, so rounding and dynamax's jitter grow large in a few rows."""
    for a, b in zip(ours, theirs, strict=True):
        gaps = jnp.abs(a - b) / jnp.abs(a).mean()
        typical, large = (1e-7, 1e-3) if a.dtype == jnp.float64 else (1e-4, 1e-1)
        assert jnp.median(gaps) < typical and jnp.mean(gaps > large) < 0.01, jnp.median(gaps)


RACES = {
    name: Race(
        f"The {name} filter, 10,000 series x 100",
        target,
        functools.partial(filters, name == "unscented"),
        agree_mostly,
        precisions=BOTH,
    )
    for name, target in (("extended", 15), ("unscented", 5))
}
