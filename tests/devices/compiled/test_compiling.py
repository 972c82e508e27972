"""Every program compiles for the device. ALL=1 takes them all, and otherwise a sample."""

import os

import jax
import numpy as np
import pytest

from jaxfilter.backend import series
from tests.devices.compiled.compilers import PLATFORM, optimised
from tests.devices.programs import PROGRAMS, data

SAMPLE = {
    np.float32: ("Kalman()", "Particle(n)", "fit", "regimes ForwardBackward()"),
    np.float64: ("monitor",),
}
CASES = [
    (name, dtype)
    for dtype, names in SAMPLE.items()
    for name in (PROGRAMS if os.environ.get("ALL") else names)
]


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_it_compiles(name, dtype):
    with jax.enable_x64(dtype == np.float64):
        assert "ENTRY" in optimised(PROGRAMS[name], data(name, dtype))


@pytest.mark.skipif(PLATFORM != "tpu", reason="a GPU can cast the bits of a float64")
def test_the_check_fails_on_a_bit_cast_of_float64(monkeypatch):
    monkeypatch.setattr(series, "log", series._by_bits)
    jax.clear_caches()
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(?i)x64|bitcast"):
        optimised(PROGRAMS["monitor"], data("monitor", np.float64))
    jax.clear_caches()
