"""The monitor's latency and throughput. No peer does the same work."""

import statistics
import time

import jax
import numpy as np

import jaxfilter as jf

CHANNELS, ROWS = 1000, 500


def report() -> str:
    y = np.random.default_rng(0).normal(size=(CHANNELS, ROWS))
    state, steps, runs = jf.monitor.start(), [], []
    for value in y[:4].ravel().tolist():
        start = time.perf_counter()
        state, reading = jf.monitor.step(state, value)
        bool(reading.alarm)
        steps.append(time.perf_counter() - start)
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(jf.batch(lambda row: jf.monitor.run(row).alarm, y))
        runs.append(time.perf_counter() - start)
    step, slow = 1000 * np.quantile(steps[1:], [0.5, 0.99])
    return (
        f"Monitor, one streaming step: {step:.3f} ms, 99% within {slow:.3f} ms "
        f"(target 1 ms, {'met' if step < 1 else 'MISSED'}); first call {steps[0]:.2f} s\n"
        f"    {CHANNELS} channels x {ROWS}: {y.size / statistics.median(runs[1:]):,.0f} values a "
        f"second; first call {runs[0]:.2f} s"
    )
