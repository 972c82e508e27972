"""The switch to the plain twins, and what happens when JAX's unstable parts change."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests.backend import workload

TRICKS = "vectorised", "with_shared_gaps", "any_in_batch", "optimization_barrier", "series_log"
PACKAGE = Path(jf.__file__).parent


@pytest.mark.slow
def test_the_tricks_and_their_twins_agree(tmp_path):
    command = [sys.executable, workload.__file__, tmp_path / "plain.npz"]
    subprocess.run(command, check=True, env=os.environ | {"JAXFILTER_PLAIN": "1"})
    plain = np.load(tmp_path / "plain.npz")
    for at, fast in enumerate(workload.results()):
        assert np.isfinite(fast).all()
        np.testing.assert_allclose(fast, plain[f"arr_{at}"], rtol=1e-8, atol=1e-10)
    traces = workload.traces()
    assert all(name in traces for name in TRICKS)
    assert not any(name in str(plain["traces"]) for name in (*TRICKS, "one_kernel"))


WITHOUT = """
import importlib, sys, jax, numpy as np
delattr(importlib.import_module(sys.argv[1]), sys.argv[2])
import jaxfilter as jf
model = jf.LinearGaussian(
    transition=0, transition_cov=1, observation=1, observation_cov=1, initial_cov=1
)
likelihoods = jax.vmap(lambda y: jf.log_likelihood(model, y, jf.Extended()))
ys = np.ones((2, 3))
print(likelihoods(ys)[0], "one_kernel" in str(jax.make_jaxpr(likelihoods)(ys)))
"""


@pytest.mark.parametrize(
    "missing",
    ["jax.interpreters.partial_eval dce_rules", "jax.experimental.xla_metadata set_xla_metadata"],
)
def test_a_missing_part_of_jax_costs_only_speed(missing):
    value, tricky = subprocess.check_output(
        [sys.executable, "-c", WITHOUT, *missing.split()]
    ).split()
    assert float(value) == pytest.approx(-1.5 * (np.log(4 * np.pi) + 0.5), rel=1e-6)
    assert tricky == b"False"


def test_one_file_names_the_unstable_parts_of_jax():
    unstable = re.compile(r"jax\.(extend|interpreters|experimental|_src)\b")
    found = [
        p.name for p in PACKAGE.rglob("*.py") if unstable.search(p.read_text(encoding="utf-8"))
    ]
    assert found == ["compat.py"]


def test_no_file_imports_a_private_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    imports = (
        node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
    )
    assert not [one.name for node in imports for one in node.names if one.name.startswith("_")]


def test_the_accessor_that_jax_will_remove_is_not_used(monkeypatch):
    kind = type(jax.make_jaxpr(lambda: 0)())
    if kind.__name__ == "ClosedJaxpr":
        pytest.skip("this JAX still wraps its programs")
    readers = set()

    def accessor(self):
        readers.add(sys._getframe(1).f_globals["__name__"].split(".")[0])
        return self

    monkeypatch.setattr(kind, "jaxpr", property(accessor), raising=False)
    jax.clear_caches()
    for call in workload.calls():
        jax.jit(call).lower(0.3)
    assert "jaxfilter" not in readers
