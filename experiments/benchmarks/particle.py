"""The bootstrap filter on the nonlinear growth model, resampling systematically in every row."""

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
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import systematic

import jaxfilter as jf
from experiments.benchmarks import limits
from experiments.benchmarks.race import BATCH, BOTH, LIMIT, OURS, Job, Race

ROWS = 100


def problem() -> tuple[jf.StateSpace, jax.Array]:
    model = jf.examples.nonlinear_growth()
    return model, jf.simulate(model, ROWS, key=jax.random.key(0)).observations[:, 0]


def filters(n: int, runs: int) -> dict[str, Job]:
    (model, y), key = problem(), jax.random.key(1)

    @jax.jit
    def with_jaxfilter(key: jax.Array) -> jax.Array:
        return jf.log_likelihood(model, y, jf.Particle(n, ess_threshold=1), key=key)

    def with_cuthbert(key: jax.Array) -> jax.Array:
        steps = particle_filter.build_filter(
            lambda key: 5**0.5 * jax.random.normal(key),
            lambda key, x, row: model.transition(x, jax.random.normal(key), row[0]),
            lambda _, x, row: jax.scipy.stats.norm.logpdf(row[1], x**2 / 20, 10**0.5),
            n,
            systematic.resampling,
        )
        first, rest = jax.random.split(key)
        states = cuthbert.filter(
            steps, (jnp.arange(ROWS), y), steps.init_prepare(key=first), key=rest
        )
        return states.log_normalizing_constant[-1]

    script = Path(__file__).with_name("particles_worker.py")
    worker = subprocess.Popen(
        [os.environ["PARTICLES_PYTHON"], "-I", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def with_particles() -> np.ndarray:
        print(json.dumps({"y": y.tolist(), "n": n, "runs": runs}), file=worker.stdin, flush=True)
        return np.array(json.loads(worker.stdout.readline()))

    if runs == 1:
        theirs = jax.jit(with_cuthbert)
        jobs = {OURS: lambda: with_jaxfilter(key), "cuthbert": lambda: theirs(key)}
    else:
        theirs, keys = jax.jit(jax.vmap(with_cuthbert)), jax.random.split(key, runs)
        ours = jax.jit(jax.vmap(with_jaxfilter))
        jobs = {
            OURS: lambda: ours(keys),
            BATCH: lambda: jf.replicate(with_jaxfilter, runs, key=key),
            "cuthbert": lambda: theirs(keys),
        }
    limit = functools.partial(limits.growth_filters, np.asarray(y, float), n, runs)
    return jobs | {"particles": with_particles, LIMIT: limit}


def same_estimate(ours: Any, theirs: Any) -> None:
    """Within 5 standard errors. Either job uses 10⁵ particles in all, so has the same error."""
    spread = np.std(filters_of_1000(), ddof=1)
    assert abs(np.mean(ours) - np.mean(theirs)) < 5 * spread * (2 / 100) ** 0.5, (ours, theirs)


def filters_of_1000() -> jax.Array:
    (model, y), method = problem(), jf.Particle(1000, ess_threshold=1)
    key = jax.random.key(2)
    return jf.replicate(lambda key: jf.log_likelihood(model, y, method, key=key), 100, key=key)


RACES = {
    "particles": Race(
        "One filter of 100,000 particles",
        5,
        lambda: filters(100_000, 1),
        same_estimate,
        precisions=BOTH,
    ),
    "replications": Race(
        "100 filters of 1000 particles",
        15,
        lambda: filters(1000, 100),
        same_estimate,
        precisions=BOTH,
    ),
}
