"""How time and memory grow when the work does tenfold."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxfilter as jf
from experiments.benchmarks import race

Work = Callable[[int], tuple[Callable[[Any], Any], Any]]


def _series(*shape: int) -> np.ndarray:
    """With gaps, so that no covariance settles."""
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < 0.1, np.nan, rng.normal(size=shape))


def cases() -> dict[str, tuple[Work, int]]:
    def linear(noise: Any = 1.0, **orders: int) -> Any:
        params = {"trend_var": 0.01, "noise_var": noise} | {f"{n}_var": 0.01 for n in orders}
        return jf.Structural(trend=2, **orders).build(params)

    def score(y: Any) -> Any:
        return jax.grad(lambda noise: jf.log_likelihood(linear(noise), y))(1.0)

    def general(verb: Any, method: Any) -> Any:
        return lambda y: verb(jf.examples.nonlinear_growth(), y, method, key=jax.random.key(0))

    def rows(function: Any, *batch: int) -> Work:
        return lambda size: (jax.vmap(function) if batch else function, _series(*batch, size))

    def single(work: Work) -> Work:
        return lambda size: (work(size)[0], work(size)[1].astype(np.float32))

    def members(size: int) -> Any:
        return partial(jf.batch, partial(jf.log_likelihood, linear())), _series(size, 512)

    def particles(size: int) -> Any:
        return general(jf.log_likelihood, jf.Particle(size)), _series(100)

    return {
        "rows, Kalman likelihood": (rows(partial(jf.log_likelihood, linear())), 10_000),
        "rows, its gradient": (rows(score), 10_000),
        "rows, smoother of 13 states": (rows(partial(jf.smooth, linear(seasonal=12))), 10_000),
        "rows, 8 smoothers under vmap": (rows(partial(jf.smooth, linear()), 8), 1000),
        "rows, the same in float32": (single(rows(partial(jf.smooth, linear()), 8)), 1000),
        "rows, 8 likelihoods under vmap": (rows(partial(jf.log_likelihood, linear()), 8), 1000),
        "rows, extended smoother": (rows(general(jf.smooth, jf.Extended())), 10_000),
        "rows, particle likelihood": (rows(general(jf.log_likelihood, jf.Particle(1000))), 1000),
        "rows, particle smoother": (rows(general(jf.smooth, jf.Particle(1000))), 200),
        "rows, monitor": (rows(jf.monitor.run), 1000),
        "series, Kalman likelihood": (members, 1000),
        "particles": (particles, 100_000),
    }


def report() -> str:
    lines = ["At ten times the size"]
    for title, (work, size) in cases().items():
        jobs, memory = [], []
        for function, data in (work(size), work(10 * size)):
            program = jax.jit(function).lower(data).compile()
            needs = program.memory_analysis()
            memory.append(needs.temp_size_in_bytes + needs.output_size_in_bytes)
            # Under `jit`, `jf.batch` would not cut the work to fit a CPU.
            run = function if title.startswith("series") else program
            jax.block_until_ready(run(data))
            jobs.append(partial(run, data))
        ratio = statistics.median(race.turn(jobs[1]) / race.turn(jobs[0]) for _ in range(5))
        growth = f"time {ratio:5.1f}x   memory {memory[1] / memory[0]:5.1f}x"
        lines.append(f"    {size:>7,} {title:<30} {growth}")
    return "\n".join(lines)
