"""Small models with regimes, and their exact answers as sums over every path of regimes."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxfilter as jf

A, FIRST = np.array([[0.8, 0.2], [0.35, 0.65]]), np.array([0.3, 0.7])
Y = np.array([0.4, 2.1, np.nan, -0.6, 1.5])
AHEAD = 1


def hmm(phi, offset=0.0):
    """`phi` is in the chain, and in the densities."""
    one = 1 + 0 * phi
    transition = jnp.array([[phi, 1 - phi], [0.35 * one, 0.65 * one]])

    def observation(k, t):
        return jf.dist.Normal(offset + 2 * phi * k, (1 + k) * one / 1.5)

    return jf.HMM(transition=transition, observation=observation, initial=one * FIRST)


def switching(phi, offset=0.0):
    one = 1 + 0 * phi
    models = [
        jf.LinearGaussian(
            transition=F,
            transition_cov=q * one,
            observation=one,
            observation_cov=r * one,
            observation_offset=offset + d * one,
            initial_cov=p * one,
        )
        for F, q, r, d, p in regimes(phi)
    ]
    return jf.Switching(models, jnp.array([[phi, 1 - phi], [0.35 * one, 0.65 * one]]), one * FIRST)


def regimes(phi):
    return (phi, 0.3, 0.5, 0.0, 1.0), (0.2 + 0 * phi, 1.5, 0.8, 1.0, 2.0)


def paths(rows, transition, initial):
    """Each path from the regime before the first row on, and its probability."""
    found = np.array(list(itertools.product(range(len(initial)), repeat=rows + 1)))
    matrices = np.broadcast_to(transition, (rows, len(initial), len(initial)))
    return found, initial[found[:, 0]] * matrices[
        np.arange(rows), found[:, :-1], found[:, 1:]
    ].prod(1)


def exact(is_hmm, phi, y, offset=0.0):
    """The log-likelihood, and for each row the regimes and the moments of the state and of y."""
    every, weights = paths(len(y), np.array([[phi, 1 - phi], A[1]]), FIRST)
    k, seen, rows = every[:, 1:], ~np.isnan(y), len(y)
    if is_hmm:
        x, var, mean, spread = k * 1.0, 0 * k, offset + 2 * phi * k, ((1 + k) / 1.5) ** 2
        weights = weights * stats.norm.pdf(y, mean, spread**0.5)[:, seen].prod(1)
    else:
        F, q, r, d, p = np.array(regimes(phi))[every].transpose(2, 0, 1)
        loadings = np.zeros((len(k), rows + 1, rows + 1)) + np.eye(rows + 1)
        for t in range(1, rows + 1):
            loadings[:, t] += F[:, t, None] * loadings[:, t - 1]
        cov = (loadings * np.hstack([p[:, :1], q[:, 1:]])[:, None] @ loadings.mT)[:, 1:, 1:]
        joint = (cov + r[:, 1:, None] * np.eye(rows))[:, seen][..., seen]
        errors, gains = (y - offset - d[:, 1:])[:, seen], np.linalg.solve(joint, cov[:, seen])
        squares = (errors * np.linalg.solve(joint, errors[..., None])[..., 0]).sum(1)
        weights = weights * np.exp(-(squares + np.linalg.slogdet(2 * np.pi * joint)[1]) / 2)
        x = (errors[..., None] * gains).sum(1)
        var = np.einsum("ptt->pt", cov - cov[..., seen] @ gains)
        mean, spread = x + offset + d[:, 1:], var + r[:, 1:]
    total, weights = weights.sum(), weights / weights.sum()
    return {
        "log_likelihood": np.log(total),
        "regime": weights @ k,
        "mean": weights @ x,
        "var": weights @ (var + x**2) - (weights @ x) ** 2,
        "y": weights @ mean,
        "y_var": weights @ (spread + mean**2) - (weights @ mean) ** 2,
    }


def by_loop(phi, y, before):
    """IMM, which merges `before` each step, or else Kim's filter. Then Kim's smoother."""
    (F, q, r, d, var), T = np.array(regimes(phi)).T, np.array([[phi, 1 - phi], A[1]])
    chances, mean, total, kept, rows = FIRST, np.zeros(2), 0.0, [], []

    def merged(weights, means, variances):
        centre = (weights * means).sum(0) / weights.sum(0)
        return centre, (weights * (variances + (means - centre) ** 2)).sum(0) / weights.sum(0)

    for value in y:
        weights, m, v = chances[:, None] * T, mean[:, None], var[:, None]
        m, v = merged(weights, m, v) if before else (m, v)
        m, v = F * m, F**2 * v + q
        if not np.isnan(value):
            weights = weights * stats.norm.pdf(value, m + d, (v + r) ** 0.5)
            m, v = m + v / (v + r) * (value - m - d), v * r / (v + r)
        total, chances = total + np.log(weights.sum()), weights.sum(0) / weights.sum()
        mean, var = merged(weights, m, v)
        kept.append((chances, mean, var))
    ahead = merged(chances, mean + d, var + r)
    for now, m, v in kept[::-1]:
        if rows:
            m, v = m[:, None], v[:, None]
            pairs, gain = now[:, None] * T * chances / (now @ T), v * F / (F**2 * v + q)
            means, variances = m + gain * (mean - F * m), v + gain**2 * (var - F**2 * v - q)
            chances, (mean, var) = pairs.sum(1), merged(pairs.T, means.T, variances.T)
        rows.insert(0, (chances[1], *merged(chances, mean, var)))
    found = dict(zip(("regime", "mean", "var"), np.array(rows).T, strict=True))
    return found | {"log_likelihood": total, "y": [ahead[0]], "y_var": [ahead[1]]}
