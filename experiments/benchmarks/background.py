"""Background removal for a whole instrument, against the same search in statsmodels and SciPy."""

import jax
import numpy as np
from scipy.optimize import minimize, minimize_scalar
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxfilter as jf
from experiments.benchmarks.race import OURS, Job, Race

BURN_IN, CHANNELS = 16, 1240
SAMPLE = np.arange(3, CHANNELS, 124)


class Walks:
    """Random walks with weights, in statsmodels' low-level filter, which has the least overhead."""

    def __init__(self, y: np.ndarray, count: int, burn_in: int) -> None:
        self.peer = KalmanSmoother(1, count, count, loglikelihood_burn=burn_in, tolerance=0)
        self.peer.bind(np.array(y))
        self.peer["transition"] = self.peer["selection"] = np.eye(count)
        self.peer["obs_cov"], self.peer.filter_concentrated = np.ones((1, 1)), True
        self.peer.initialize_known(np.zeros(count), 1e6 * np.eye(count))

    def given(self, weights: np.ndarray, ratios: np.ndarray) -> KalmanSmoother:
        self.peer["design"] = weights[None]
        self.peer["state_cov"] = np.eye(len(ratios))[..., None] * np.roll(ratios, -1, 1)
        return self.peer


def _trend(y: np.ndarray, burn_in: int) -> KalmanSmoother:
    walk = Walks(y, 1, burn_in)

    def at(x: float) -> KalmanSmoother:
        return walk.given(np.ones((1, 1)), np.exp([[x]]))

    return at(
        minimize_scalar(lambda x: -at(x).loglike(), bounds=(-27, 15), options={"xatol": 0.1}).x
    )


def _envelope(excess: np.ndarray, f: np.ndarray) -> np.ndarray:
    steps = np.diff(excess / np.where(f > 0.1736, f, np.nan), prepend=np.nan)
    logs = np.log((steps**2).reshape(-1, 2).mean(1))
    smooth = _trend(logs - np.nanmean(logs), 1).smooth().smoothed_state[0]
    return np.repeat(np.exp(smooth - smooth.max()), 2)


def _cleaned(y: np.ndarray, rate: float, phase: float, detected: bool) -> np.ndarray:
    """It is given the period, a close phase and the verdict, which jaxfilter must find."""
    alone = _trend(y - y.mean(), BURN_IN)
    if not detected:
        return y + 0 * alone.smooth().smoothed_state[0]
    walks, ones = Walks(y, 2, BURN_IN), np.ones(len(y))

    def shape(x: np.ndarray, power: int) -> np.ndarray:
        angles = np.radians(phase + x[2] + rate * np.arange(1, len(y) + 1))
        return np.maximum(np.cos(angles), 0) ** power

    def at(x: np.ndarray, power: int, envelope: np.ndarray) -> KalmanSmoother:
        ratios = np.exp(x[:2, None]) * [envelope, ones]
        return walks.given(np.array([shape(x, power), ones]), ratios)

    def search(x: np.ndarray, power: int, envelope: np.ndarray) -> tuple:
        trend = at(x, power, envelope).smooth().smoothed_state[1]
        envelope = _envelope(y - trend, shape(x, power))
        found = minimize(
            lambda x: -at(x, power, envelope).loglike(), x, method="L-BFGS-B", tol=1e-7
        )
        return found.fun, found.x, power, envelope

    start = np.array([np.log(10), np.log(0.1), 0])
    best = min((search(start, power, ones) for power in (1, 2)), key=lambda fit: fit[0])
    _, x, power, envelope = search(*best[1:])
    return y - shape(x, power) * at(x, power, envelope).smooth().smoothed_state[0]


def instrument() -> dict[str, Job]:
    counts, truth, _, *scan = jf.background.simulate_record(jax.random.key(0))
    y, offsets, *_ = jf.background.split_record(counts, *scan)
    lit = jf.background.split_record(truth, *scan).values.any(0)
    dt, guess = scan[1], jf.background.beat_period(*scan[1:3])

    def ours() -> np.ndarray:
        return jf.background.remove_all(y, dt, guess, offsets=offsets, noise="constant").cleaned[
            SAMPLE
        ]

    def with_statsmodels() -> np.ndarray:
        rate = 360 * dt / (0.9368 * guess)
        return np.array([_cleaned(y[:, c], rate, 87.43 + offsets[c], lit[c]) for c in SAMPLE])

    return {OURS: ours, "statsmodels": with_statsmodels}


def same_cleaning(ours: np.ndarray, theirs: np.ndarray) -> None:
    """To a tenth of the noise's standard deviation, which is 5 counts or more."""
    assert np.sqrt(np.mean((ours - theirs) ** 2, 1)).max() < 0.5


RACES = {
    "background": Race(
        "Background removal, 1240 channels x 512",
        50,
        instrument,
        same_cleaning,
        peer_share=len(SAMPLE) / CHANNELS,
    )
}
