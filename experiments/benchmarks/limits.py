"""What the machine can do: loops written for one model each, compiled by Numba.

They check nothing, and know no diffuse start. Those over many series use every core.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

_FAST = {"fastmath": {"contract", "reassoc", "arcp"}, "error_model": "numpy", "nogil": True}
_LOG_2PI = math.log(2 * math.pi)
# Variances are multiplied up over this many rows, and then give one logarithm.
_ROWS_A_LOG = 32
_LANES = 32


@numba.njit(**_FAST)
def _trend(variances, ys, prior, gains):
    """Local linear trends side by side. If `gains` has rows, it receives K, v / S and 1 / S."""
    (q0, q1, r), y, count = variances.T.copy(), ys.T.copy(), len(ys)
    m0, m1, p01, total = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    p00, p11, product = np.full(count, prior), np.full(count, prior), np.ones(count)
    k0, k1, weighted, precision = np.empty(count), np.empty(count), m0.copy(), m0.copy()
    for t in range(len(y)):
        for i in range(count):
            a, b, c = p00[i] + 2 * p01[i] + p11[i] + q0[i], p01[i] + p11[i], p11[i] + q1[i]
            share, product[i] = 1 / (a + r[i]), product[i] * (a + r[i])
            p00[i], p01[i], p11[i] = a - a * a * share, b - a * b * share, c - b * b * share
            k0[i], k1[i], precision[i] = a * share, b * share, share
        for i in range(count):
            error = y[t, i] - m0[i] - m1[i]
            m0[i], m1[i] = m0[i] + m1[i] + k0[i] * error, m1[i] + k1[i] * error
            weighted[i] = error * precision[i]
            total[i] += error * weighted[i]
        if t % _ROWS_A_LOG == 0:
            for i in range(count):
                total[i], product[i] = total[i] + math.log(product[i]), 1.0
        if len(gains):
            for at, values in enumerate((k0, k1, weighted, precision)):
                for i in range(count):
                    gains[t, at, i] = values[i]
    return -(total + np.log(product) + len(y) * _LOG_2PI) / 2


@numba.njit(**_FAST)
def _trend_back(gains):
    count = gains.shape[2]
    r0, r1, n00, n01 = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    n11, s0, s1, s2 = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for t in range(len(gains) - 1, -1, -1):
        for i in range(count):
            k0, k1 = gains[t, 0, i], gains[t, 1, i]
            nk0, nk1 = n00[i] * k0 + n01[i] * k1, n01[i] * k0 + n11[i] * k1
            u, d = gains[t, 2, i] - k0 * r0[i] - k1 * r1[i], gains[t, 3, i] + k0 * nk0 + k1 * nk1
            r, a, b = r0[i] + u, n00[i] + d - 2 * nk0, n01[i] - nk1
            s0[i], s1[i], s2[i] = s0[i] + r * r - a, s1[i] + r1[i] ** 2 - n11[i], s2[i] + u * u - d
            r0[i], r1[i], n00[i], n01[i], n11[i] = r, r + r1[i], a, a + b, a + 2 * b + n11[i]
    return np.column_stack((s0, s1, s2)) / 2


@numba.njit(parallel=True, **_FAST)
def trend_scores(variances, ys, prior, with_gradient):
    values, scores = np.empty(len(ys)), np.empty((len(ys), 3))
    for block in numba.prange(-(-len(ys) // _LANES)):
        low, high = block * _LANES, min(block * _LANES + _LANES, len(ys))
        gains = np.empty((ys.shape[1] * with_gradient, 4, high - low))
        values[low:high] = _trend(variances[low:high], ys[low:high], prior, gains)
        scores[low:high] = _trend_back(gains)
    return values, scores


def trend_likelihoods(variances, ys, prior):
    if len(ys) == 1:
        return _trend(variances, ys, prior, np.empty((0, 4, 1)))[0]
    return trend_scores(variances, ys, prior, False)[0]


@numba.njit(**_FAST)
def _times(F, rows, columns, x, out):
    """out = F xᵀ, from the entries of F that are not 0."""
    out[:] = 0
    for k in range(len(rows)):
        weight = F[rows[k], columns[k]]
        for j in range(x.shape[0]):
            out[rows[k], j] += weight * x[j, columns[k]]


@numba.njit(parallel=True, **_FAST)
def sparse_scores(F, G, h, P0, variances, ys):
    """The likelihood and its gradient in diag(Q) and R, for one observed series.

    Each noise pushes one state, with a weight of 1.
    """
    (count, length), size = ys.shape, len(F)
    values, scores = np.zeros(count), np.zeros(variances.shape)
    (rows, columns), seen, back = np.nonzero(F), np.nonzero(h)[0], F.T.copy()
    pushed, noises = np.nonzero(G)
    for i in numba.prange(count):
        m, P, work, moved = np.zeros((1, size)), P0.copy(), P0.copy(), np.zeros((size, 1))
        gains, lessons, shared = np.empty((length, size)), np.empty((length, 2)), np.empty(size)
        for t in range(length):
            _times(F, rows, columns, m, moved)
            _times(F, rows, columns, P, work)
            _times(F, rows, columns, work, P)
            for k in range(len(pushed)):
                P[pushed[k], pushed[k]] += variances[i, noises[k]]
            shared[:], error, variance = 0, ys[i, t], variances[i, -1]
            for a in seen:
                error -= h[a] * moved[a, 0]
                for b in range(size):
                    shared[b] += h[a] * P[a, b]
            for a in seen:
                variance += h[a] * shared[a]
            for a in range(size):
                gains[t, a] = shared[a] / variance
                m[0, a] = moved[a, 0] + gains[t, a] * error
                for b in range(size):
                    P[a, b] -= gains[t, a] * shared[b]
            lessons[t] = error / variance, 1 / variance
            values[i] -= (math.log(variance) + error * error / variance + _LOG_2PI) / 2
        r, N = m, P
        r[:], N[:] = 0, 0
        for t in range(length - 1, -1, -1):
            u, d = lessons[t, 0], lessons[t, 1]
            for a in range(size):
                shared[a] = 0
                for b in range(size):
                    shared[a] += N[a, b] * gains[t, b]
                u, d = u - gains[t, a] * r[0, a], d + gains[t, a] * shared[a]
            for a in seen:
                r[0, a] += h[a] * u
                for b in range(size):
                    half = h[a] * (h[b] * d / 2 - shared[b])
                    N[a, b] += half
                    N[b, a] += half
            scores[i, -1] += (u * u - d) / 2
            for k in range(len(pushed)):
                scores[i, noises[k]] += (r[0, pushed[k]] ** 2 - N[pushed[k], pushed[k]]) / 2
            _times(back, columns, rows, r, moved)
            r[0] = moved[:, 0]
            _times(back, columns, rows, N, work)
            _times(back, columns, rows, work, N)
    return values, scores


@numba.njit(**_FAST)
def dense_likelihood(F, Q, H, R, y):
    """With a diagonal R and the prior N(0, I). It updates the covariance in every row."""
    size, total = len(F), 0.0
    m, moved, shared, back = np.zeros(size), np.empty(size), np.empty(size), F.T.copy()
    P, work = np.eye(size), np.empty((size, size))
    for t in range(len(y)):
        if size > 8:
            np.dot(np.dot(F, P, work), back, P)
        else:
            for x, out in ((P, work), (work, P)):
                for a in range(size):
                    for b in range(size):
                        entry = 0.0
                        for k in range(size):
                            entry += F[a, k] * x[b, k]
                        out[a, b] = entry
        for a in range(size):
            moved[a] = 0
            for b in range(size):
                moved[a] += F[a, b] * m[b]
            for b in range(a + 1):
                P[a, b] = P[b, a] = P[a, b] + Q[a, b]
        m, moved = moved, m
        for i in range(len(H)):
            if math.isnan(y[t, i]):
                continue
            error, variance = y[t, i], R[i, i]
            for a in range(size):
                entry = 0.0
                for b in range(size):
                    entry += P[a, b] * H[i, b]
                shared[a], error, variance = (
                    entry,
                    error - H[i, a] * m[a],
                    variance + H[i, a] * entry,
                )
            for a in range(size):
                gain = shared[a] / variance
                m[a] += gain * error
                for b in range(size):
                    P[a, b] -= gain * shared[b]
            total -= (math.log(variance) + error * error / variance + _LOG_2PI) / 2
    return total


@numba.njit(**_FAST)
def _exponentials(logs, peak):
    """exp(logs - peak) in place, as (a series in x / 2⁸) to the power 2⁸, which vectorises."""
    mass = 0.0
    for i in range(len(logs)):
        x, value = max(logs[i] - peak, -64.0) / 256, 1.0
        for k in range(11, 0, -1):
            value = 1 + value * x * (1 / k)
        for _ in range(8):
            value *= value
        logs[i] = value
        mass += value
    return mass


@numba.njit(**_FAST)
def _growth_filter(y, n, rng):
    x, new, weights, total = 5**0.5 * rng.standard_normal(n), np.empty(n), np.ones(n), 0.0
    mass, marks = float(n), np.zeros(n + 2, np.uint32)
    for t in range(len(y)):
        # Each particle marks where its offspring begin, so that no branch depends on a weight.
        end, scale, parent = rng.random(), n / mass, np.uint32(0)
        marks[:] = 0
        for i in range(n):
            marks[np.uint32(end)] = i
            end += weights[i] * scale
        for i in range(n):
            parent = max(parent, marks[i])
            new[i] = x[parent]
        noises, push = rng.standard_normal(n), 8 * math.cos(1.2 * (t + 1))
        for i in range(n):
            x[i] = new[i] / 2 + 25 * new[i] / (1 + new[i] * new[i]) + push + noises[i]
            weights[i] = -((y[t] - x[i] * x[i] / 20) ** 2) / 20
        peak = weights.max()
        mass = _exponentials(weights, peak)
        total += peak + math.log(mass / n) - math.log(20 * math.pi) / 2
    return total


def growth_filters(y: np.ndarray, n: int, runs: int) -> np.ndarray:
    """Bootstrap filters of the nonlinear growth model. One filter runs on one core."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        generators = np.random.default_rng(0).spawn(runs)
        return np.array(list(pool.map(lambda rng: _growth_filter(y, n, rng), generators)))
