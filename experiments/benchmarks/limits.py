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
_ROWS_A_LOG = 16


@numba.njit(**_FAST)
def _trend(q0, q1, r, y, prior, gains):
    """The local linear trend. If `gains` has rows, it receives K, v / S and 1 / S."""
    m0 = m1 = p01 = total = 0.0
    p00 = p11 = prior
    product = 1.0
    for t in range(len(y)):
        m0, p00, p01, p11 = m0 + m1, p00 + 2 * p01 + p11 + q0, p01 + p11, p11 + q1
        variance, error = p00 + r, y[t] - m0
        precision = 1 / variance
        k0, k1 = p00 * precision, p01 * precision
        m0, m1 = m0 + k0 * error, m1 + k1 * error
        p00, p01, p11 = p00 - k0 * p00, p01 - k0 * p01, p11 - k1 * p01
        total, product = total + error * error * precision, product * variance
        if t % _ROWS_A_LOG == 0:
            total, product = total + math.log(product), 1.0
        if len(gains):
            gains[t] = k0, k1, error * precision, precision
    return -(total + math.log(product) + len(y) * _LOG_2PI) / 2


@numba.njit(parallel=True, **_FAST)
def trend_likelihoods(variances, ys, prior):
    values, nothing = np.empty(len(ys)), np.empty((0, 4))
    for i in numba.prange(len(ys)):
        values[i] = _trend(variances[i, 0], variances[i, 1], variances[i, 2], ys[i], prior, nothing)
    return values


@numba.njit(parallel=True, **_FAST)
def trend_scores(variances, ys, prior):
    values, scores = np.empty(len(ys)), np.empty((len(ys), 3))
    for i in numba.prange(len(ys)):
        gains = np.empty((ys.shape[1], 4))
        values[i] = _trend(variances[i, 0], variances[i, 1], variances[i, 2], ys[i], prior, gains)
        r0 = r1 = n00 = n01 = n11 = s0 = s1 = s2 = 0.0
        for t in range(ys.shape[1] - 1, -1, -1):
            k0, k1, weighted, precision = gains[t, 0], gains[t, 1], gains[t, 2], gains[t, 3]
            nk0, nk1 = n00 * k0 + n01 * k1, n01 * k0 + n11 * k1
            u, d = weighted - k0 * r0 - k1 * r1, precision + k0 * nk0 + k1 * nk1
            r0, n00, n01 = r0 + u, n00 + d - 2 * nk0, n01 - nk1
            s0, s1, s2 = s0 + r0 * r0 - n00, s1 + r1 * r1 - n11, s2 + u * u - d
            r1, n01, n11 = r0 + r1, n00 + n01, n00 + 2 * n01 + n11
        scores[i] = s0 / 2, s1 / 2, s2 / 2
    return values, scores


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
    """The likelihood and its gradient in diag(Q) and R, for one observed series."""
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
                error -= moved[a, 0]
                for b in range(size):
                    shared[b] += P[a, b]
            for a in seen:
                variance += shared[a]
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
                r[0, a] += u
                for b in range(size):
                    half = h[b] * d / 2 - shared[b]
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
def _growth_filter(y, n, rng):
    x, new, weights, total = 5**0.5 * rng.standard_normal(n), np.empty(n), np.ones(n), 0.0
    mass = float(n)
    for t in range(len(y)):
        push, spacing = 8 * math.cos(1.2 * (t + 1)), mass / n
        point, parent, end, peak = rng.random() * spacing, 0, weights[0], -math.inf
        for i in range(n):
            while end < point and parent < n - 1:
                parent += 1
                end += weights[parent]
            old, point = x[parent], point + spacing
            new[i] = old / 2 + 25 * old / (1 + old * old) + push + rng.standard_normal()
        x, new, mass = new, x, 0.0
        for i in range(n):
            weights[i] = -((y[t] - x[i] * x[i] / 20) ** 2) / 20
            peak = max(peak, weights[i])
        for i in range(n):
            weights[i] = math.exp(weights[i] - peak)
            mass += weights[i]
        total += peak + math.log(mass / n) - math.log(20 * math.pi) / 2
    return total


def growth_filters(y: np.ndarray, n: int, runs: int) -> np.ndarray:
    """Bootstrap filters of the nonlinear growth model. One filter runs on one core."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        generators = np.random.default_rng(0).spawn(runs)
        return np.array(list(pool.map(lambda rng: _growth_filter(y, n, rng), generators)))
