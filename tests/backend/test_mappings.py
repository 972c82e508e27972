"""Programs are dropped before the process runs out of memory mappings, and only then."""

import sys

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.app.cache import cached_in
from jaxfilter.backend import mappings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """A file that stands for the kernel's setting, in a process that holds no programs."""
    path = tmp_path / "max_map_count"
    monkeypatch.setattr(mappings, "_LIMIT", path)
    monkeypatch.setattr(mappings, "_unavoidable", 0)
    jax.clear_caches()
    return path


def likelihood(y):
    """Of independent normal values of variance 2."""
    model = jf.LinearGaussian(
        transition=0.0, transition_cov=1.0, observation=1.0, observation_cov=1.0, initial_cov=1.0
    )
    return jf.log_likelihood(model, y)


@pytest.mark.parametrize("route", ["plain", "jit", "disk"])
def test_many_lengths_stay_within_the_limit(limit, route, tmp_path):
    function = jax.jit(likelihood) if route == "jit" else likelihood

    def used_after(power):
        # All take as many: they are too far apart to share a program, too long to be one kernel,
        # and too short for XLA to split their operations between cores.
        rows = int(4096 * 1.5**power)
        value = function(np.ones(rows))
        np.testing.assert_allclose(value, -rows * (np.log(4 * np.pi) + 0.5) / 2, rtol=1e-12)
        return mappings.in_use()

    with cached_in(str(tmp_path) if route == "disk" else None):
        first, second = used_after(0), used_after(1)
        mappings._unavoidable = second
        most = second + 3 * (second - first)
        limit.write_text(str(most))
        used = [used_after(power) for power in range(2, 7)]
    assert first < second and max(used) <= most + (second - first) / 2
    assert min(np.diff(used)) < 0


def test_mappings_that_cannot_be_freed_cost_one_attempt(limit, monkeypatch):
    attempts = []
    monkeypatch.setattr(jax, "clear_caches", lambda: attempts.append(1))
    mappings.make_room({})  # no such file, as on other systems
    limit.write_text(str(2 * mappings.in_use()))
    mappings.make_room({})
    assert not attempts
    limit.write_text(str(int(1.2 * mappings.in_use())))
    mappings.make_room({})
    mappings.make_room({})
    assert len(attempts) == 1
