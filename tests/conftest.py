import gc
import os
from importlib.metadata import version
from pathlib import Path

# Most of the time goes on compiling, which these flags shorten. XLA_FLAGS="" turns them off.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

# Each worker has one core, on which the threads of BLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Workers share what they compile, and the command line keeps out of the user's own cache.
_CACHE = Path(__file__).parent.parent / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))

os.environ.setdefault("XDG_CACHE_HOME", str(_CACHE.parent))

# Tracing makes millions of objects that live on, and collecting among them frees little.
gc.set_threshold(100_000, 20, 100)

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def retraced(monkeypatch):
    """`monkeypatch` for what JAX traces. Its caches would hide the change, and then outlive it."""
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()
