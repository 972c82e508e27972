"""The paper's method against a plain loop of its equations."""

import jax
import numpy as np
import pytest
from scipy.stats import norm, t

import jaxfilter as jf
from tests.reference import assert_close

WINDOW, START, HAZARD, OUTLIER, KAPPA = 8, 20, 1e-3, 0.02, 80.0
METHOD = jf.monitor.Daumer(
    window=WINDOW, start=START, hazard=HAZARD, outlier=OUTLIER, inflation=KAPPA
)


class Filter:
    def __init__(self, z, m, C):
        self.G, self.m, self.C = np.array([[1, z], [0, 1]]), np.array(m, float), np.array(C, float)

    def predict(self, discount, y):
        self.m, self.C = self.G @ self.m, self.G @ self.C @ self.G.T / discount
        self.e = y - self.m[0]

    def density(self, V):
        return norm.pdf(self.e, 0, np.sqrt(self.C[0, 0] + V))

    def update(self, V, p):
        """The two moments of the mixture of an update and, with probability p, none."""
        Q = self.C[0, 0] + V
        A = self.C[0] / Q
        self.m = self.m + (1 - p) * A * self.e
        self.C = self.C + np.outer(A, A) * (1 - p) * (p * self.e**2 - Q)


def normalised(x):
    return np.array(x) / np.sum(x, -1, keepdims=True)


def by_loop(y):
    b, a = (np.var(y[lag:START] - y[: START - lag]) for lag in (1, 5))
    r = np.clip(2 * (a - b) / (5 * b - a), 0.01, 100)
    V = b / (2 + r)
    ratios, W, last = r * 3.0 ** np.arange(-4, 5), r * V, y[START - 1]
    deltas = 1 + ratios / 2 - np.sqrt(ratios + ratios**2 / 4)

    def drifting(level, C, V, W):
        return Filter(1, [level, last - level], [[C, -C], [-C, C + V + W]])

    def first(z):
        return drifting(last, V + W, V, W) if z else Filter(0, [last, 0], [[V + W, 0], [0, 0]])

    for_V, for_delta = [first(0), first(1)], [[first(z) for _ in deltas] for z in (0, 1)]
    n, d, P_V, P_delta = 1, np.array([V, V]), np.array([0.5, 0.5]), np.full((2, 9), 1 / 9)
    filters, P, armed, rows = [first(0), first(1)], [1.0, 0.0], True, []
    for value in y[START:]:
        V, delta = P_V @ d / n, P_delta @ deltas
        new = drifting(filters[1].m[0], filters[1].C[0, 0], V, V * (1 - delta[1]) ** 2 / delta[1])
        filters = [filters[0], new, *filters[1:WINDOW]]
        P = [P[0] * (1 - HAZARD), P[0] * HAZARD, *(1 - HAZARD) * np.array(P[1:WINDOW])]
        for at, one in enumerate(filters):
            one.predict(delta[min(at, 1)], value)
        wild = OUTLIER * filters[0].density(KAPPA * V)
        each = np.array([wild + (1 - OUTLIER) * one.density(V) for one in filters])
        outlier, P = wild * sum(P) / (each @ P), normalised(each * P)
        for one, p in zip(filters, wild / each, strict=True):
            one.update(V, p)
        alarm = armed and 1 - P[0] > 0.5
        armed, p = (armed or 1 - P[0] < 0.1) and not alarm, 1 if alarm else outlier
        for z, one in enumerate(for_V):
            one.predict(delta[z], value)
            S = d[z] / n
            Q = one.C[0, 0] + S
            P_V[z] *= t.pdf(one.e, n, 0, np.sqrt(Q)) ** (1 - p)
            d[z] += (1 - p) * S * one.e**2 / Q
            one.update(S, p)
            one.C *= d[z] / (n + 1 - p) / S
            for k, other in enumerate(for_delta[z]):
                other.predict(deltas[k], value)
                P_delta[z, k] *= other.density(V) ** (1 - p)
                other.update(V, p)
        n, P_V, P_delta, last = n + 1 - p, normalised(P_V), normalised(P_delta), value
        if alarm:
            level = np.average([one.m[0] for one in filters[1:]], weights=P[1:])
            for one in (filters[0], *for_V, *for_delta[0], *for_delta[1]):
                one.m[0] = level
        posterior = np.pad(P[1:], (0, WINDOW + 1 - len(P)))
        rows.append((alarm, outlier, filters[0].m[0], P_V @ d / n, P_delta[0] @ deltas, posterior))
    return map(np.array, zip(*rows, strict=True))


def test_it_equals_a_plain_loop_and_a_saved_stream(tmp_path):
    rng, rows = np.random.default_rng(0), np.arange(140)
    y = rng.normal(size=140) + 0.2 * rng.normal(size=140).cumsum() + 9 * (rows == 50)
    y += 8 * (rows >= 80) + np.maximum(rows - 120, 0)
    found = jf.monitor.run(y, method=METHOD)
    names = "alarm", "outlier_probability", "level", "noise_var", "discount", "change_posterior"
    for name, expected in zip(names, by_loop(y), strict=True):
        assert_close(1.0 * getattr(found, name)[START:], 1.0 * expected, 1e-7)
    assert found.alarm[80:85].any() and found.alarm[120:130].any() and found.alarm.sum() == 2
    assert found.outlier_probability[50] > 0.9

    state = jf.monitor.start(method=METHOD)
    for row, value in enumerate(y[:90]):
        if row in (5, 81):
            jf.save_monitor(state, tmp_path / "state.json")
            state = jf.load_monitor(tmp_path / "state.json")
        state, now = jf.monitor.step(state, value)
    assert_close(now.change_posterior, found.change_posterior[89])


@pytest.mark.slow
def test_hard_signals_in_float32_give_no_nan():
    noise, rows = np.random.default_rng(0).normal(size=300), np.arange(300)
    signals = [noise + 1e30 * (rows == 99), noise + 1e6 * (rows >= 99), noise.cumsum().cumsum()]
    signals += [np.where(abs(rows - 150) < 60, x, noise + 70) for x in (0, np.nan)]
    run = jax.jit(jax.vmap(lambda y: jf.monitor.run(y, method="daumer")))
    found = run(np.array(signals, np.float32))
    for field in (found.level, found.level_std, found.noise_var, found.change_posterior):
        assert np.isfinite(field[:, 30:]).all()
