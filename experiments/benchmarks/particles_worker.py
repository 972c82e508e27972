"""Runs the peer `particles` in its own environment. Each line of input is a job, as JSON."""

import json
import sys

import numpy as np
import particles
from particles import distributions

rng = np.random.default_rng(0)


def drift(x: np.ndarray, t: int) -> np.ndarray:
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1))


class Growth(particles.FeynmanKac):
    """Written as a Feynman-Kac model, since our prior is on the state before the first row."""

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(len(y))
        self.y = y

    def M0(self, N: int) -> np.ndarray:
        return self.M(0, np.random.normal(0, 5**0.5, N))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return np.random.normal(drift(xp, t))

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return distributions.Normal(x**2 / 20, 10**0.5).logpdf(self.y[t])


class Epidemic(Growth):
    def M0(self, N: int) -> np.ndarray:
        return self.M(0, np.tile([762, 1, 0], (N, 1)))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        healthy, ill, in_bed = xp.T
        for _ in range(12):
            caught = rng.binomial(healthy, -np.expm1(-3.57 * ill / 763 / 12))
            laid_up = rng.binomial(ill, -np.expm1(-1.94 / 12))
            well = rng.binomial(in_bed, -np.expm1(-512 / 1540 / 12))
            healthy, ill, in_bed = healthy - caught, ill + caught - laid_up, in_bed + laid_up - well
        return np.column_stack([healthy, ill, in_bed])

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return distributions.Poisson(0.98 * x[:, 2] + 1e-6).logpdf(self.y[t])


def log_likelihood(model: Growth, n: int) -> float:
    run = particles.SMC(fk=model, N=n, resampling="systematic", ESSrmin=1, collect="off")
    run.run()
    return run.logLt


for line in sys.stdin:
    job = json.loads(line)
    model = {"Growth": Growth, "Epidemic": Epidemic}[job.get("model", "Growth")](np.array(job["y"]))
    print(json.dumps([log_likelihood(model, job["n"]) for _ in range(job["runs"])]), flush=True)
