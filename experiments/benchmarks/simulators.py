"""An ensemble filter on Lorenz-96, an epidemic's particle filter, and a stream with inputs."""

import functools
import json
import os
import subprocess
from pathlib import Path
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from cuthbert.ensemble_kalman import ensemble_kalman_filter
from pypomp.types import (
    CovarDict,
    ObservationDict,
    ParamDict,
    RNGKey,
    StateDict,
    StepSizeFloat,
    TimeFloat,
)

import jaxfilter as jf
from experiments.benchmarks.race import BOTH, OURS, Job, Race

IN_BED = np.array([1.0, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
MEMBERS, INFLATION, PARTICLES = 40, 1.06, 20_000


def ensembles(states: int, rows: int) -> dict[str, Job]:
    """Perturbed observations, which both have. Each job gives its errors and its likelihood."""
    model, key = jf.examples.lorenz96(states), jax.random.key(1)
    truth = jf.simulate(model, rows, key=jax.random.key(0))

    def scored(means: jax.Array, log_likelihood: jax.Array) -> Any:
        return jnp.sqrt(jnp.mean((means - truth.states) ** 2)), log_likelihood

    @jax.jit
    def with_jaxfilter(y: jax.Array) -> Any:
        found = jf.filter(
            model, y, jf.Ensemble(MEMBERS, INFLATION, "perturbed"), key=key, save="mean"
        )
        return scored(found.mean, found.log_likelihood)

    def with_cuthbert(subspace: bool, y: jax.Array) -> Any:
        steps = ensemble_kalman_filter.build_filter(
            lambda key: model.initial.sample(key),
            lambda row: lambda x, key: model.transition(x, 0),
            lambda row: (lambda x: x, jnp.ones(states) if subspace else jnp.eye(states), row),
            MEMBERS,
            INFLATION - 1,
            ensemble_subspace=subspace,
        )
        found = cuthbert.filter(steps, y, steps.init_prepare(key=key), key=jax.random.key(2))
        return scored(found.mean[1:], found.log_normalizing_constant[-1])

    jobs = {
        OURS: with_jaxfilter,
        "cuthbert, subspace": jax.jit(functools.partial(with_cuthbert, True)),
    }
    if states <= MEMBERS:
        jobs["cuthbert"] = jax.jit(functools.partial(with_cuthbert, False))
    return {name: functools.partial(job, truth.observations) for name, job in jobs.items()}


def same_skill(ours: Any, theirs: Any) -> None:
    """The draws differ, which moves the error by up to a tenth."""
    np.testing.assert_allclose(ours[0], theirs[0], rtol=0.2)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=0.02)


# pypomp reads the annotations of these three, and fails on one for a result.
def _first(theta_: ParamDict, covars: CovarDict, t0: TimeFloat, key: RNGKey):
    return {"S": 762.0, "I": 1.0, "R": 0.0}


def _step(
    X_: StateDict,
    theta_: ParamDict,
    covars: CovarDict,
    t: TimeFloat,
    dt: StepSizeFloat,
    key: RNGKey,
):
    rates = jnp.array([theta_["beta"] * X_["I"] / 763, theta_["mu"], 512 / 1540])
    sizes = jnp.array([X_["S"], X_["I"], X_["R"]])
    ill, in_bed, well = pypomp.random.fast_binomial(key, sizes, -jnp.expm1(-rates * dt))
    return {"S": X_["S"] - ill, "I": X_["I"] + ill - in_bed, "R": X_["R"] + in_bed - well}


def _seen(Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars: CovarDict, t: TimeFloat):
    return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], theta_["rho"] * X_["R"] + 1e-6)


def epidemics() -> dict[str, Job]:
    key, method = jax.random.key(0), jf.Particle(PARTICLES, ess_threshold=1)
    ours = jax.jit(lambda y: jf.log_likelihood(jf.examples.boarding_school(), y, method, key=key))
    pomp = pypomp.Pomp(
        ys=pd.DataFrame({"in_bed": IN_BED}, index=np.arange(1.0, 15)),
        theta=pypomp.PompParameters({"beta": 3.57, "mu": 1.94, "rho": 0.98}),
        statenames=["S", "I", "R"],
        t0=0.0,
        rinit=_first,
        rproc=_step,
        dmeas=_seen,
        nstep=12,
    )

    def with_pypomp() -> Any:
        pomp.pfilter(PARTICLES, key=key)
        return np.asarray(pomp.results_history[-1].logLiks).ravel()[0]

    command = [
        os.environ["PARTICLES_PYTHON"],
        "-I",
        Path(__file__).with_name("particles_worker.py"),
    ]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def with_particles() -> Any:
        job = {"model": "Epidemic", "y": IN_BED.tolist(), "n": PARTICLES, "runs": 1}
        print(json.dumps(job), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())[0]

    return {OURS: lambda: ours(IN_BED), "pypomp": with_pypomp, "particles": with_particles}


def near_the_maximum(*estimates: Any) -> None:
    """One run of so many particles has a deviation of about 2."""
    np.testing.assert_allclose(estimates, -75, atol=8)


def streams() -> dict[str, Job]:
    arrays = {"transition": 0.9 * np.eye(4), "transition_cov": np.eye(4), "initial_cov": np.eye(4)}
    plain = jf.LinearGaussian(**arrays, observation=np.ones(4), observation_cov=1)
    driven = plain.replace(transition_offset=lambda u: np.ones((4, 2)) @ u)
    state, y, u = jf.start(plain), jnp.ones(1), jnp.zeros(2)
    with_inputs = jax.jit(lambda state, y, u: jf.step(driven, state, y, inputs=u))
    without = jax.jit(lambda state, y: jf.step(plain, state, y))
    return {
        OURS: lambda: with_inputs(state, y, u)[1].mean,
        "no inputs": lambda: without(state, y)[1].mean,
    }


RACES = {
    "ensemble": Race(
        "Lorenz-96, 40 states x 1000 rows",
        1,
        lambda: ensembles(40, 1000),
        same_skill,
        precisions=BOTH,
    ),
    "ensemble1000": Race(
        "Lorenz-96, 1000 states x 20 rows",
        1,
        lambda: ensembles(1000, 20),
        same_skill,
        precisions=BOTH,
    ),
    "epidemic": Race(
        "An epidemic, 20,000 particles", 1, epidemics, near_the_maximum, precisions=BOTH
    ),
    "stream": Race("A jitted stream step with inputs", 0.5, streams, precisions=BOTH),
}
