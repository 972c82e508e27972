"""``jaxfilter bench``: the main kinds of work, timed on one device."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxfilter as jf
from jaxfilter.app.errors import InputError, RunError

_TURNS = 5
_PARAMS = {"trend_var": 0.01, "noise_var": 1.0}


def timings(kind: str | None, precision: str, size: float) -> Iterator[str]:
    try:
        device = jax.devices(kind)[0]
    except RuntimeError:
        extra = "cuda" if kind == "gpu" else kind
        raise InputError(f"JAX finds no {kind}; is jaxfilter[{extra}] installed?") from None
    if kind is None and device.platform == "cpu":
        yield "Found no accelerator, so this runs on the CPU."
    yield f"{device.device_kind} ({device.platform}), {precision}, JAX {jax.__version__}\n"
    yield f"{'work':<52}{'compile s':>10}{'run ms':>12}"
    for title, function, y in _jobs(size, precision):
        inputs = jax.device_put(
            ({k: np.asarray(v, precision) for k, v in _PARAMS.items()}, y), device
        )
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*inputs).compile()
        compiling, turns = time.perf_counter() - start, []
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(compiled(*inputs))):
            raise RunError(f"{title} gave a result that is not finite on this device.")
        for _ in range(_TURNS):
            start = time.perf_counter()
            jax.block_until_ready(compiled(*inputs))
            turns.append(time.perf_counter() - start)
        yield f"{title:<52}{compiling:>10.1f}{1000 * statistics.median(turns):>12.2f}"


def _jobs(size: float, precision: str) -> Iterator[tuple[str, Callable[..., Any], np.ndarray]]:
    series, rows, particles = (max(round(size * n), 2) for n in (1000, 100_000, 100_000))

    def data(*shape: int) -> np.ndarray:
        return np.random.default_rng(0).normal(size=shape).astype(precision)

    def by(method: jf.Method) -> Callable[..., Any]:
        def log_likelihood(params: Any, y: Any) -> Any:
            model = jf.LinearGaussian(
                transition=[[1, 1], [0, 1]],
                transition_cov=[[0, 0], [0, params["trend_var"]]],
                observation=[1, 0],
                observation_cov=params["noise_var"],
                initial_cov=np.eye(2),
            )
            return jf.log_likelihood(model, y, method, key=jax.random.key(0))

        return log_likelihood

    many = data(series, 512)
    gradients = jax.vmap(jax.value_and_grad(by(jf.Kalman())), (None, 0))
    yield f"Kalman gradients, {series:,} x 512 rows", gradients, many
    yield f"Kalman likelihood, {rows:,} rows", by(jf.Kalman()), data(rows)
    yield f"Kalman likelihood, {rows:,} rows, parallel", by(jf.Kalman(parallel=True)), data(rows)
    yield (
        f"Particle filter, {particles:,} particles x 100 rows",
        by(jf.Particle(particles)),
        data(100),
    )
