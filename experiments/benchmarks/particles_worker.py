"""Runs the peer `particles` in its own environment. Each line of input is a job, as JSON."""

import json
import sys

import numpy as np
import particles
from particles import distributions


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


def log_likelihood(model: Growth, n: int) -> float:
    run = particles.SMC(fk=model, N=n, resampling="systematic", ESSrmin=1, collect="off")
    run.run()
    return run.logLt


for line in sys.stdin:
    job = json.loads(line)
    growth = Growth(np.array(job["y"]))
    print(json.dumps([log_likelihood(growth, job["n"]) for _ in range(job["runs"])]), flush=True)
