"""The paper's test process (4.1)–(4.2), its patterns of gaps, and its printed tables."""

import jax
import numpy as np

import jaxfilter as jf

AR = np.array([[0.5, 0.1], [-0.2, 0.8]])
NOISE = np.array([[1.0, -1.0], [-1.0, 5.0]])
MODEL = jf.VARMA(p=1, intercept=False).build({"ar": AR[None], "noise_cov": NOISE})
# b = 0, P = I and Σ = I at t = 5.
PAPERS_START = {"intercept": False, "scale": 1.0}

NAMES = "φ11", "φ12", "φ21", "φ22"
# By t, which counts from 1.
TABLE_1 = {
    10: (1.353, 0.249, -1.588, -1.989),
    20: (0.918, 0.188, -0.871, 0.588),
    30: (0.850, 0.183, -0.768, 0.634),
    200: (0.573, 0.083, -0.353, 0.784),
    210: (0.590, 0.086, -0.339, 0.780),
    220: (0.566, 0.086, -0.316, 0.780),
    230: (0.577, 0.087, -0.331, 0.779),
}
# The entry of Φ₀, then those of Φ₀Φ.
TRIANGULAR_NAMES, TRIANGULAR = ("φ21(0)", *NAMES), (1.0, 0.5, 0.1, 0.3, 0.9)
TABLE_2 = {
    10: (0.804, 0.910, 0.141, 0.142, 1.002),
    25: (1.029, 0.750, 0.108, 0.551, 0.962),
    50: (0.892, 0.506, 0.047, 0.358, 0.927),
    100: (0.860, 0.477, 0.045, 0.307, 0.871),
    150: (0.950, 0.342, 0.068, 0.474, 0.905),
    200: (0.994, 0.416, 0.087, 0.466, 0.868),
}
TABLE_3 = {
    10: (0.291, 0.233, -0.195, 0.647),
    25: (0.462, 0.302, -0.252, 0.771),
    50: (0.417, 0.294, -0.154, 0.765),
    100: (0.383, 0.290, -0.193, 0.720),
    150: (0.438, 0.319, -0.182, 0.701),
    200: (0.399, 0.307, -0.127, 0.705),
}
# The missing value and its estimate: y₁ at even t, and y₂ at odd t.
TABLE_4 = {
    10: (2.097, 0.710),
    19: (3.818, 2.723),
    50: (-2.923, -0.086),
    79: (-3.608, -2.825),
    90: (1.207, 1.091),
    99: (-3.254, -2.744),
    120: (-0.347, -0.730),
    149: (-4.793, -6.388),
    180: (0.503, 0.700),
}


def simulated(seed: int, runs: int, rows: int) -> np.ndarray:
    def one(key: jax.Array) -> jax.Array:
        return jf.simulate(MODEL, rows, key=key).observations

    return np.asarray(jf.replicate(one, runs, key=jax.random.key(seed)))


def every_fifth(y: np.ndarray) -> np.ndarray:
    """Example 3: y₁ is missing at t = 15, 25, …, and y₂ at t = 10, 20, …."""
    y = y.copy()
    y[:, 14::10, 0] = y[:, 9::10, 1] = np.nan
    return y


def alternating(y: np.ndarray) -> np.ndarray:
    """Example 4."""
    y = y.copy()
    y[:, 1::2, 0] = y[:, ::2, 1] = np.nan
    return y


def at_random(y: np.ndarray, seed: int, share: float = 0.3) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)
