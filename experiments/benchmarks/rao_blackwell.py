"""A fit by the Rao-Blackwellised filter, against the first release, which git must hold."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxfilter as jf

RELEASE, ROWS, PARTICLES, STEPS = "22bf5f0", 144, 200, 40


def fit() -> float:
    """A trend with a bend and Cauchy noise, and a monthly season."""
    t, rng = np.arange(ROWS), np.random.default_rng(0)
    y = 0.1 * np.abs(t - 60) + 2 * np.sin(np.pi * t / 6) + 0.5 * rng.normal(size=ROWS)
    family, method = jf.Structural(2, 12, trend_noise=jf.dist.Cauchy()), jf.RaoBlackwell(PARTICLES)
    return float(jf.fit(family, y, method, max_steps=STEPS, key=jax.random.key(0)).log_likelihood)


def fits() -> dict[str, Any]:
    folder, here = tempfile.TemporaryDirectory(), Path(__file__)
    archive = ["git", "archive", RELEASE, "jaxfilter"]
    files = subprocess.check_output(archive, cwd=here.parents[2])
    subprocess.run(["tar", "-x", "-C", folder.name], input=files, check=True)
    script = Path(folder.name, here.name)  # a script imports from its own folder first
    script.write_text(here.read_text())
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    worker = subprocess.Popen([sys.executable, script], **pipes)

    def with_release(folder: Any = folder) -> float:
        print(json.dumps(jax.config.jax_enable_x64), file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    return {"jaxfilter": fit, "the first release": with_release}


def same_maximum(ours: float, theirs: float) -> None:
    """Each search ends within 0.5 of the maximum, and estimates its value with some noise."""
    assert abs(ours - theirs) < 1.5, (ours, theirs)


if __name__ == "__main__":
    assert Path(jf.__file__).parents[1] == Path(__file__).parent
    for line in sys.stdin:
        jax.config.update("jax_enable_x64", json.loads(line))
        print(fit(), flush=True)
else:
    from experiments.benchmarks.race import BOTH, Race

    _TITLE = f"A Rao-Blackwell fit, 13 states x {ROWS}, {PARTICLES} particles"
    RACES = {"rao-blackwell": Race(_TITLE, 5, fits, same_maximum, precisions=BOTH)}
