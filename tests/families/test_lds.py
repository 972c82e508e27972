import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfilter as jf
from jaxfilter.families.family import Sample

PLAIN = jf.EM(accelerate=False, finish=False, tolerance=1e-8)


def simulated(count, rows, seed=0):
    rng = np.random.default_rng(seed)
    u, x, ys = rng.normal(size=(count, rows, 1)), 2 * rng.normal(size=(count, 1)), []
    for t in range(rows):
        x = 0.8 * x + 0.5 * u[:, t] + rng.normal(size=x.shape)
        ys.append(3 + x * [1, -0.5, 2] + rng.normal(size=(count, 3)))
    return np.stack(ys, 1), u


def dense(p, y, u):
    """One sequence's log-likelihood, from the joint covariance of all its values."""
    F, H, rows = p["transition"], p["observation"], len(y)
    powers = [np.linalg.matrix_power(F, lag) for lag in range(rows + 1)]
    spread = np.block(
        [[H @ powers[t - s] * (t >= s) for s in range(rows + 1)] for t in range(1, rows + 1)]
    )
    pushes = np.append(p["initial_mean"], p["transition_offset"] + u @ p["transition_inputs"].T)
    mean = spread @ pushes + np.ravel(p["observation_offset"] + u @ p["observation_inputs"].T)
    shocks, R = np.kron(np.eye(rows + 1), p["transition_cov"]), p["observation_cov"]
    shocks[: len(F), : len(F)] = p.get("initial_cov", p["transition_cov"])
    cov = spread @ shocks @ spread.T + np.kron(np.eye(rows), R if R.ndim == 2 else np.diag(R))
    seen = ~np.isnan(y.ravel())
    return stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(y.ravel()[seen])


@pytest.mark.parametrize(
    "gaps", ["shared", pytest.param("rows", marks=pytest.mark.slow), "entries"]
)
def test_the_e_step_has_the_likelihood_and_its_gradient(gaps):
    (y, u), rng = simulated(3, 6), np.random.default_rng(1)
    y[:, 2] = np.nan
    y[1, 4:] = y[1, 4:] if gaps == "shared" else np.nan
    y[2, 1, 0] = np.nan if gaps == "entries" else y[2, 1, 0]
    family = jf.LDS(2, diagonal=gaps == "rows", free_prior=gaps != "rows")
    family = family.for_sample(Sample(y, 3, 3, (), None, u))

    def drawn():
        arrays = {n: 0.4 * rng.normal(size=p.value.shape) for n, p in family.parameters(3).items()}
        covs = {n: x for n, x in arrays.items() if n.endswith("cov")}
        return arrays | {
            n: x @ x.T + np.eye(len(x)) if x.ndim == 2 else np.exp(x) for n, x in covs.items()
        }

    def total(params):
        return sum(dense(params, *pair) for pair in zip(y, u, strict=True))

    @jax.jit
    def e_step(params, direction):
        found = family.expectation(params, y, u)
        slope = jax.jvp(found.complete, (params,), (direction,))[1]
        return found.log_likelihood, slope, found.maximise(frozenset({"observation_offset"}))

    params, direction = drawn(), drawn()
    value, slope, better = e_step(params, direction)
    ends = [
        total(jax.tree.map(lambda x, d, h=h: x + h * d, params, direction)) for h in (1e-5, -1e-5)
    ]
    assert_allclose(value, total(params), rtol=1e-10)
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, rtol=1e-6)
    assert "observation_offset" not in better
    assert total(params | jax.tree.map(np.asarray, better)) > value


@pytest.mark.slow
def test_plain_em_never_falls_and_ends_where_lbfgs_does():
    y, u = simulated(12, 15)
    y[0, 3, 1] = y[1, 10:] = np.nan
    data, family = jf.Sequences(y, inputs=u), jf.LDS(1, diagonal=True)
    plain = jf.fit(family, data, optimizer=PLAIN, max_steps=3000)
    assert (np.diff(plain.history[: plain.steps]) > 0).all()
    assert_allclose(plain.log_likelihood, jf.fit(family, data).log_likelihood, atol=1e-5, rtol=0)
    params = jax.tree.map(np.asarray, plain.params)
    assert_allclose(plain.log_likelihood, sum(map(dense, [params] * 12, y, u)), rtol=1e-10)
    with jax.enable_x64(False):  # where an input far from 0 must lose nothing
        quick = jf.fit(family, jf.Sequences(y, inputs=u + 1000), optimizer=jf.EM())
        assert quick.sequence(0).forecast(2, inputs=u[0, :2]).mean.shape == (2, 3)
    assert_allclose(quick.log_likelihood, plain.log_likelihood, rtol=1e-5)
    assert np.isfinite(quick.history).sum() < plain.steps / 2


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (jf.Structural(), {}, "needs a family with an M step"),
        (jf.LDS(1), {"method": jf.Extended()}, "own smoother"),
        (jf.LDS(1), {"start": {"transition": jf.bounded([[0.5]], 0, 1)}}, "no other constraint"),
    ],
)
def test_what_em_cannot_do_is_refused(family, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.fit(family, np.arange(9.0), optimizer=jf.EM(), **options)
