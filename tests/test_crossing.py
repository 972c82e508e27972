"""Every method with every verb, as the table in docs/methods.md promises."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from tests import skewed

# With each, the error that its approximation allows. Random error is measured by replication.
CELL = 16 / 400
GATE = 0.125
METHODS = {
    "Kalman()": (jf.Kalman(), 0),
    "Kalman(parallel=True)": (jf.Kalman(parallel=True), 0),
    "Extended()": (jf.Extended(), 0),
    "Unscented()": (jf.Unscented(), 0),
    "Particle(n)": (jf.Particle(2000), 0),
    "Ensemble(n)": (jf.Ensemble(2000), 0),
    "RaoBlackwell(n)": (jf.RaoBlackwell(500, 50), 0),
    "Grid(n, bounds)": (jf.Grid(400, (-8.0, 8.0)), CELL**2),
    "Trellis(...)": (jf.Trellis(400, 100, GATE, 100), 2 * GATE),
}
QUICK_METHODS = ("Kalman()", "Extended()", "Unscented()", "Particle(n)")
# The parallel scan starts after 18 rows.
ROWS, AHEAD, RUNS, PHI = 22, 2, 16, 0.7
COMPLETE = np.sin(np.arange(ROWS)) + 0.5
GAPPY = np.where(np.isin(np.arange(ROWS), [0, 5, 20]), np.nan, COMPLETE)


def promised(title="Method"):
    text = (Path(__file__).parent.parent / "docs" / "methods.md").read_text(encoding="utf-8")
    table = text[text.index(f"| {title} | `filter`") :].split("\n\n")[0].splitlines()
    header, _, *rows = (re.findall(r"\| `?([^|`]+?)`? (?=\|)", line) for line in table)
    return {(r[0], verb): cell for r in rows for verb, cell in zip(header[1:], r[1:], strict=True)}


def model(phi, method, offset=0.0):
    linear = jf.LinearGaussian(
        transition=phi,
        transition_cov=1 + 0 * phi,
        observation=1 + 0 * phi,
        observation_cov=1 + 0 * phi,
        observation_offset=offset + 0 * phi,
        initial_cov=1 + 0 * phi,
    )
    # With normal noise, all its particles would be the same Kalman filter.
    return skewed.with_skewed_noise(linear) if isinstance(method, jf.RaoBlackwell) else linear


def streamed(phi, y, method, key):
    state, means = jf.start(model(phi, method), method, key=key), []
    for value in y[:2]:
        state, estimate = jf.step(model(phi, method), state, value)
        means.append(estimate.mean)
    return jnp.concatenate(means)


def fitted(phi, y, method, key):
    def build(params):
        return model(phi, method, params["offset"])

    return jf.fit(build, y, method, start={"offset": 1.0}, key=key).params["offset"]


VERBS = {
    "filter": lambda phi, y, m, key: jf.filter(model(phi, m), y, m, key=key).mean[-1],
    "smooth": lambda phi, y, m, key: jf.smooth(model(phi, m), y, m, key=key).mean[-4:, 0],
    "log_likelihood": lambda phi, y, m, key: jf.log_likelihood(model(phi, m), y, m, key=key),
    "forecast": lambda phi, y, m, key: jf.forecast(model(phi, m), y, AHEAD, m, key=key).mean[:, 0],
    "sample": lambda phi, y, m, key: jf.sample(model(phi, m), y, 50, m, key=key)[:, -2].mean(),
    "step": streamed,
    "fit": fitted,
}


def exact(verb, phi, y):
    """From the joint covariance of all states and observations."""
    lags = np.arange(1, ROWS + AHEAD + 1)[:, None] - np.arange(ROWS + AHEAD + 1)
    loadings = phi ** np.maximum(lags, 0) * (lags >= 0)
    states = loadings @ loadings.T

    def given(rows):
        seen = np.flatnonzero(~np.isnan(y[:rows]))
        cov = states[np.ix_(seen, seen)] + np.eye(len(seen))
        return y[seen], cov, states[:, seen] @ np.linalg.solve(cov, y[seen])

    values, cov, means = given(ROWS)
    weights = np.linalg.solve(cov, np.ones(len(cov)))
    square = values @ np.linalg.solve(cov, values)
    return {
        "filter": means[ROWS - 1],
        "smooth": means[ROWS - 4 : ROWS],
        "log_likelihood": -(square + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2,
        "forecast": means[ROWS:],
        "sample": means[ROWS - 2],
        "step": np.array([given(rows)[2][rows - 1] for rows in (1, 2)]),
        "fit": weights @ values / weights.sum(),
    }[verb]


def exact_if_skewed(verb, phi, y):
    if verb == "fit":
        return skewed.best_offset(phi, y)
    filtered, smoothed, log_likelihood = skewed.posterior(phi, np.append(y, [np.nan] * AHEAD))
    return {
        "filter": filtered[ROWS - 1],
        "smooth": smoothed[ROWS - 4 : ROWS],
        "log_likelihood": log_likelihood,
        "forecast": filtered[ROWS:],
        "sample": smoothed[ROWS - 2],
        "step": filtered[:2],
    }[verb]


def assert_near(runs, expected, allowance, dtype):
    assert runs.dtype == dtype
    runs = np.asarray(runs, float)
    error = runs.std(0, ddof=1) / len(runs) ** 0.5
    rounding = np.finfo(dtype).eps ** 0.5 * (1 + np.abs(expected))
    assert np.all(np.abs(runs.mean(0) - expected) <= 5 * error + allowance + rounding)


def cases():
    cells = promised()
    assert list(cells) == [(name, verb) for name in METHODS for verb in VERBS]
    for (name, verb), cell in cells.items():
        for dtype in (np.float64, np.float32):
            # Each method's own tests are in float64, so here two verbs stand for all.
            if verb not in ("log_likelihood", "smooth") and dtype == np.float64:
                continue
            sampled = name in QUICK_METHODS and verb == "log_likelihood" and dtype == np.float64
            quick = cell == "refused" or sampled
            marks = [] if quick else [pytest.mark.slow]
            yield pytest.param(name, verb, cell, dtype, marks=marks)


@pytest.mark.parametrize(("name", "verb", "cell", "dtype"), list(cases()))
def test_a_cell_works_or_is_refused(name, verb, cell, dtype):
    method, allowance = METHODS[name]
    is_skewed = isinstance(method, jf.RaoBlackwell)
    answer = exact_if_skewed if is_skewed else exact
    if verb == "log_likelihood":
        allowance *= ROWS**0.5
    if verb == "fit":  # a search stops within 10⁻⁶ of the maximum, and a random one within 0.5
        allowance += 0.1 if method.needs_key else 2e-3
        method = type(method)(200) if method.needs_key else method

    def call(phi, y, key):
        return VERBS[verb](phi, y, method, key)

    def twice(*arguments):
        return (call(*arguments),) * 2

    def summed(*arguments):
        runs = jax.vmap(call)(*arguments)
        return runs.sum(0), runs

    def with_slopes(*arguments):
        """One program. float64 takes the other order, as in a loss that sums over a batch."""
        if cell != "grad":
            return None, jax.vmap(call)(*arguments)
        if dtype == np.float32:
            return jax.vmap(jax.jacrev(twice, has_aux=True))(*arguments)
        slopes, runs = jax.jacrev(summed, has_aux=True)(*arguments)
        return slopes.T, runs

    count = RUNS if method.needs_key or verb == "sample" else 3
    with jax.enable_x64(dtype == np.float64):
        phis, keys = np.full(count, PHI, dtype), jax.random.split(jax.random.key(0), count)
        gappy = GAPPY.astype(dtype)
        if cell == "refused":
            with pytest.raises((ValueError, NotImplementedError), match="Trellis"):
                call(phis[0], gappy, keys[0])
            return
        if cell != "grad":
            with pytest.raises(TypeError, match="no derivative"):
                jax.jacrev(call)(phis[0], gappy, keys[0])
        # A random search runs for longer than it compiles, so it repays optimising.
        options = (
            {"xla_backend_optimization_level": 1} if verb == "fit" and method.needs_key else {}
        )
        batched = jax.jit(with_slopes, compiler_options=options)
        # Only the Kalman filter has a path of its own for a batch with no gaps.
        for y in (COMPLETE, GAPPY) if isinstance(method, jf.Kalman) else (GAPPY,):
            slopes, runs = batched(phis, np.tile(y.astype(dtype), (count, 1)), keys)
            assert_near(runs, answer(verb, PHI, y), allowance, dtype)
            if is_skewed:  # the runs are precise enough to rule out the Gaussian answer
                with pytest.raises(AssertionError):
                    assert_near(runs, exact(verb, PHI, y), allowance, dtype)
            if cell == "grad":
                slope = (answer(verb, PHI + 1e-5, y) - answer(verb, PHI - 1e-5, y)) / 2e-5
                assert_near(slopes, slope, allowance, dtype)
        if dtype == np.float32:  # each method's own tests make plain calls in float64
            plain, spread = call(phis[0], gappy, keys[0]), np.std(runs, 0, ddof=1) * count**0.5
            assert_near(np.stack([plain] * count), np.mean(runs, 0), spread + allowance, dtype)
