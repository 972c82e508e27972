import subprocess
import sys

import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

IMPORT_ALL = """
import sys, jax, jaxfilter as jf
before = dict(jax.config.values)
makes_tables = "auto", "backtest", "fit_panel", "ProgressBar"
[getattr(jf, name) for name in jf.__all__ if name not in makes_tables]
assert not {"pandas", "matplotlib", "pydantic", "click"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # refused once a device has been touched
"""


def test_importing_loads_no_app_library_and_touches_no_device():
    subprocess.run([sys.executable, "-c", IMPORT_ALL], check=True)


def test_a_user_can_write_a_method():
    class Smoothing(jf.Method):
        weight: float

        def start(self, model, key):
            return jnp.zeros(1)

        def step(self, model, level, y, t):
            new = level + self.weight * (y - level)
            return new, jf.Estimate(new, jnp.zeros((1, 1)), -jnp.sum((y - level) ** 2))

    model = jf.Structural(trend=1).build({"trend_var": 1.0, "noise_var": 1.0})
    result = jf.filter(model, [4.0, 4.0, 0.0], Smoothing(0.5))
    np.testing.assert_array_equal(result.mean[:, 0], [2, 3, 1.5])
    assert result.log_likelihood == -(16 + 4 + 9)
