"""What is lowered for a GPU, run on the CPU."""

import jax
import numpy as np
import pytest

from jaxfilter.backend import compat
from tests.devices.programs import PROGRAMS, data

QUICK = ("Extended()", "Particle(n)")
# These run the same code on every platform.
SAME = ("Trellis(...)", "Grid(n, bounds)", "adaptive", "daumer", "local ensemble")
SAME += ("regimes ForwardBackward(parallel=True)",)
# These take the paths of the others.
SAME += ("epidemic", "tracker", "SDE", "Ensemble(n)", "Laplace", "NUTS", "PMMH", "EM")
SAME += ("Unscented()",)
SAME += ("iterated filtering", "fit MarkovSwitching", "regimes IMM()", "regimes RaoBlackwell(n)")


def cases():
    for name in (name for name in PROGRAMS if name not in SAME):
        yield pytest.param(name, np.float64, marks=[] if name in QUICK else [pytest.mark.slow])
    yield pytest.param("structural", np.float32, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "dtype"), list(cases()))
def test_it_equals_the_cpus_own_program(name, dtype, monkeypatch):
    y, programs = data(name, dtype), []
    for as_gpu in (False, True):
        monkeypatch.setattr(compat, "AS_GPU", as_gpu)
        programs.append(jax.jit(lambda y: PROGRAMS[name](y)).lower(y))
    assert programs[0].as_text() != programs[1].as_text()
    expected, found = (jax.tree.leaves(program.compile()(y)) for program in programs)
    # A search may stop anywhere within its tolerance.
    share = {"background": 1e-2, "fit": 1e-6, "fit VARMA": 1e-6, "fit ARIMA": 1e-6}.get(
        name, np.finfo(dtype).eps ** 0.5
    )
    assert any(np.isfinite(x).all() and np.any(x) for x in expected)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=share, atol=share)
