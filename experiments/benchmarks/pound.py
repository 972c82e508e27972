"""The posterior of the pound's volatility, with the priors of Kim, Shephard and Chib (1998).

POUND names a CSV file of Harvey, Ruiz and Shephard's (1994) rates, with the column USXUK. Without
it, 945 returns are simulated at that series' maximum likelihood.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.inference.bayes.convergence import effective_size

PARTICLES, WARMUP, DRAWS = 200, 1000, 2000
PUBLISHED = {"phi": 0.978, "sigma": 0.158, "beta": 0.647}
START = {"phi": jf.bounded(0.95, -1, 1), "sigma": jf.positive(0.2), "beta": jf.positive(0.7)}
PRIOR = {
    "phi": lambda phi: jf.dist.Beta(20.0, 1.5).log_prob((phi + 1) / 2),
    "sigma": lambda sigma: -6 * jnp.log(sigma) - 0.025 / sigma**2,  # σ² ~ InverseGamma(2.5, 0.025)
    "beta": jf.dist.LogNormal(0.0, 10**0.5 / 2),  # log β² ~ N(0, 10)
}


def returns() -> np.ndarray:
    if "POUND" not in os.environ:
        model = jf.examples.stochastic_volatility(0.974127, 0.171479, 0.631496)
        return np.asarray(jf.simulate(model, 945, key=jax.random.key(0)).observations[:, 0])
    changes = 100 * np.diff(np.log(pd.read_csv(os.environ["POUND"])["USXUK"]))
    return changes - changes.mean()


def drawn(y: np.ndarray, method: jf.Method, **sizes: int):
    def build(params):
        return jf.examples.stochastic_volatility(**params)

    begun = time.perf_counter()
    found = jf.posterior(build, y, method, prior=PRIOR, start=START, key=jax.random.key(0), **sizes)
    return {
        name: np.asarray(x, float) for name, x in found.samples.items()
    }, time.perf_counter() - begun


def by_particles(y: np.ndarray):
    """A chain on each core."""
    command = os.environ["PARTICLES_PYTHON"], "-I", Path(__file__).with_name("particles_chain.py")
    job = {"y": y.tolist(), "n": PARTICLES, "steps": WARMUP + DRAWS}
    workers = [
        subprocess.Popen([*command, json.dumps(job | {"seed": seed})], stdout=subprocess.PIPE)
        for seed in range(os.cpu_count())
    ]
    chains = [json.loads(worker.communicate()[0]) for worker in workers]
    samples = {name: np.array([chain[name][WARMUP:] for chain in chains]) for name in PUBLISHED}
    return samples, max(chain["seconds"] for chain in chains)


def summary(samples: dict[str, np.ndarray]) -> np.ndarray:
    """The means, their Monte Carlo errors, and the effective sizes."""
    sizes = np.array([effective_size(jnp.asarray(x)) for x in samples.values()])
    means, spreads = np.array([(x.mean(), x.std()) for x in samples.values()]).T
    return np.array([means, spreads / sizes**0.5, sizes])


def line(name: str, found: np.ndarray, seconds: float) -> str:
    means = ", ".join(
        f"{n} {m:.4f} ± {e:.4f}" for n, m, e in zip(PUBLISHED, *found[:2], strict=True)
    )
    return f"    {name:<18} {means}; least ESS {found[2].min():.0f} in {seconds:.1f} s"


def check(ours: np.ndarray, theirs: np.ndarray) -> None:
    assert (abs(ours[0] - theirs[0]) < 4 * np.hypot(ours[1], theirs[1])).all(), (ours, theirs)


def race() -> str:
    y = returns()
    samples, peer_seconds = by_particles(y)
    theirs = summary(samples)
    lines = [
        "PMMH, effective draws a second, warm-up included",
        line("particles", theirs, peer_seconds),
    ]
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            sizes = {"warmup": WARMUP, "draws": DRAWS, "chains": os.cpu_count()}
            first, (samples, seconds) = (
                drawn(y, jf.Particle(PARTICLES), **sizes) for _ in range(2)
            )
        check(ours := summary(samples), theirs)
        ratio = ours[2].min() / seconds / (theirs[2].min() / peer_seconds)
        lines.append(f"{line(precision, ours, seconds)}, first call {first[1]:.1f} s: {ratio:.3g}x")
    return "\n".join(lines)


def agreement() -> str:
    y = returns()
    runs = {
        "NUTS, on a grid": drawn(y, jf.Grid(100, (-5.0, 5.0)), warmup=300, draws=700, chains=2),
        "PMMH": drawn(y, jf.Particle(PARTICLES), draws=DRAWS),
    }
    found = {name: summary(samples) for name, (samples, _) in runs.items()}
    check(*found.values())
    lines = [line(name, found[name], runs[name][1]) for name in runs]
    return "\n".join([f"Posterior means; published for the pound: {PUBLISHED}", *lines])
