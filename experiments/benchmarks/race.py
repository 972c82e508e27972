"""Timing several libraries on the same work, in turns, with their answers checked."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

OURS = "jaxfilter"
LIMIT = "Numba limit"  # checked and timed like a peer, but not raced
BATCH = "jf.batch"  # ours again, on every core
_ROUNDS = 7
# A short job is repeated within its turn, and a long one gets fewer turns.
_TURN_SECONDS, _PATIENCE_SECONDS = 0.1, 5.0
_BRIEF = 0.1  # of each
# A virtual machine takes idle memory back, and the next call can spend a second on regaining it.
_PAUSE_SECONDS, _REGAIN_SECONDS = 1.0, 3.0

BOTH = "float32", "float64"

Job = Callable[[], Any]


def agree(ours: Any, theirs: Any) -> None:
    """To 1e-5, since dynamax adds a jitter, or to 1e-2 of a typical entry in float32."""
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        tolerance = 1e-5 if a.dtype == np.float64 else 1e-2 if a.size > 1 else 1e-4
        np.testing.assert_allclose(b, a, rtol=tolerance, atol=tolerance * np.abs(a).mean())


@dataclass(frozen=True)
class Race:
    title: str
    target: float | None
    jobs: Callable[[], dict[str, Job]]
    check: Callable[[Any, Any], None] = agree
    peer_share: float = 1.0  # of the work that a slow peer is timed on; its times are scaled up
    precisions: tuple[str, ...] = ("float64",)


@dataclass(frozen=True)
class Times:
    first: float  # with tracing and compilation
    warm: float  # the median turn


def run(race: Race, brief: bool = False) -> dict[str, Times]:
    """A `brief` race, for a grid of many, gives a slow job fewer turns."""
    jobs, answers, first, ended = race.jobs(), {}, {}, {}
    for name, job in jobs.items():
        start = time.perf_counter()
        answers[name] = jax.block_until_ready(job())
        ended[name] = time.perf_counter()
        first[name] = ended[name] - start
    for name in jobs.keys() - {OURS}:
        race.check(answers[OURS], answers[name])
    turns: dict[str, list[float]] = {name: [] for name in jobs}
    share = _BRIEF if brief else 1
    for _ in range(_ROUNDS):
        for name, job in jobs.items():
            if sum(turns[name]) < share * _PATIENCE_SECONDS:
                has_paused = time.perf_counter() - ended[name] > _PAUSE_SECONDS
                seconds = turn(job, share * _TURN_SECONDS)
                if has_paused and seconds < _REGAIN_SECONDS:
                    seconds = turn(job, share * _TURN_SECONDS)
                turns[name].append(seconds)
                ended[name] = time.perf_counter()
    shares = dict.fromkeys(jobs, race.peer_share) | {OURS: 1.0}
    return {n: Times(first[n] / shares[n], statistics.median(turns[n]) / shares[n]) for n in jobs}


def turn(job: Job, seconds: float = _TURN_SECONDS) -> float:
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < seconds:
        jax.block_until_ready(job())
        calls += 1
    return elapsed / calls


def against_fastest(times: dict[str, Times]) -> tuple[str, float]:
    """The fastest peer, and how many times our time it takes."""
    peer = min(times.keys() - {OURS, BATCH, LIMIT}, key=lambda name: times[name].warm)
    return peer, times[peer].warm / times[OURS].warm


def report(race: Race, precision: str, times: dict[str, Times]) -> str:
    lines = [f"{race.title}, {precision}"]
    if times.keys() - {OURS, BATCH, LIMIT}:
        peer, ratio = against_fastest(times)
        lines[0] += f": {ratio:.3g}x {peer}"
        if race.target:
            lines[0] += f" (target {race.target:g}x, {'met' if ratio >= race.target else 'MISSED'})"
    lines += [
        f"    {name:<22} {1000 * t.warm:>11.3f} ms    first call {t.first:>6.2f} s"
        for name, t in times.items()
    ]
    return "\n".join(lines)
