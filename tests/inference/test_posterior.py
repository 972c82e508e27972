import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfilter as jf

KEY, ROWS = jax.random.key(0), 8
PRIOR = {"phi": jf.dist.Beta(3.0, 2.0), "q": jf.dist.Gamma(3.0, 3.0)}
Y = np.array([0.3, 1.9, 2.4, np.nan, 0.8, -0.9, -2.0, -0.7])


def build(params):
    return jf.LinearGaussian(
        transition=params["phi"],
        transition_cov=params["q"],
        observation=1,
        observation_cov=1,
        initial_cov=1,
    )


def state_cov(phi, q, rows=ROWS):
    lags = np.arange(1, rows + 1)[:, None] - np.arange(rows + 1)
    loadings = phi ** np.maximum(lags, 0) * (lags >= 0)
    return loadings * np.append(1, [q] * rows) @ loadings.T


def given_y(phi, q):
    """The log-likelihood, and the moments of the states with one more after the data."""
    cov, seen = state_cov(phi, q, ROWS + 1), np.flatnonzero(~np.isnan(Y))
    joint = cov[np.ix_(seen, seen)] + np.eye(len(seen))
    gain = np.linalg.solve(joint, cov[seen]).T
    log = -(Y[seen] @ np.linalg.solve(joint, Y[seen]) + np.linalg.slogdet(joint)[1]) / 2
    return log, gain @ Y[seen], np.diag(cov - gain @ cov[seen])


def by_quadrature():
    middles = (np.arange(60) + 0.5) / 60
    phi, q = (x.ravel() for x in np.meshgrid(middles, 7 * middles))
    logs, means, variances = map(np.array, zip(*map(given_y, phi, q), strict=True))
    weights = np.exp(logs) * stats.beta(3, 2).pdf(phi) * stats.gamma(3, scale=1 / 3).pdf(q)
    return weights / weights.sum(), {"phi": phi, "q": q}, means, variances


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("method", [jf.Kalman(), jf.Particle(30)], ids=str)
def test_the_draws_and_what_follows_from_them_match_quadrature(method):
    import arviz

    weights, grid, means, variances = by_quadrature()
    with jax.enable_x64(False):
        found = jf.posterior(build, Y, method, prior=PRIOR, draws=1500, key=KEY)
        paths, ahead = np.asarray(found.paths(400, key=KEY))[..., 0], found.forecast(1, key=KEY)
        assert not found.warnings and "R-hat" in str(found)
    for name, values in grid.items():
        for power in (1, 2):
            draws = np.asarray(found.samples[name], float) ** power
            assert abs(draws.mean() - weights @ values**power) < 4 * arviz.mcse(draws)
        assert_allclose(found.ess[name], arviz.ess(found.to_arviz())[name], rtol=0.02)
        assert_allclose(found.r_hat[name], arviz.rhat(found.to_arviz())[name], atol=1e-3)
    mean = weights @ means
    var = weights @ (variances + means**2) - mean**2
    assert (abs(paths.mean(0) - mean[:-1]) < 4 * (var[:-1] / 400) ** 0.5).all()
    assert_allclose(paths.var(0), var[:-1], rtol=4 * (2 / 400) ** 0.5)
    # The forecast mixes 200 draws, and 30 particles add their own error to each.
    each = variances[:, -1] + 1
    errors = [
        np.sqrt((np.cov(x, aweights=weights) + extra) / 200)
        for x, extra in ((means[:, -1], var[-1] / 15), (each, 4 * var[-1] ** 2 / 15))
    ]
    assert abs(ahead.mean.item() - mean[-1]) < 4 * errors[0]
    assert abs(ahead.var.item() - var[-1] - 1) < 4 * errors[1]
    below = weights @ stats.norm.cdf(ahead.quantile(0.975).item(), means[:, -1], each**0.5)
    assert abs(below - 0.975) < 0.01


def assert_uniform(ranks, draws):
    """Ranks among `draws` independent draws, in five bins."""
    for column in np.asarray(ranks).reshape(len(ranks), -1).T:
        assert stats.chisquare(np.bincount(column * 5 // (draws + 1), minlength=5)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("method", "thinning"), [(jf.Kalman(), 4), (jf.Particle(12), 20)], ids=str)
def test_simulation_based_calibration(method, thinning):
    def ranks(key):
        keys = jax.random.split(key, 4)
        truth = {name: law.sample(keys[at]) for at, (name, law) in enumerate(PRIOR.items())}
        y = jf.simulate(build(truth), ROWS, key=keys[2]).observations
        sizes = {"draws": 9 * thinning, "warmup": 100, "chains": 1}
        found = jf.posterior(build, y, method, prior=PRIOR, key=keys[3], **sizes)
        return jnp.array([(found.samples[x][0, ::thinning] < truth[x]).sum() for x in PRIOR])

    assert_uniform(jax.jit(jax.vmap(ranks))(jax.random.split(KEY, 200)), 9)


def test_particle_gibbs_is_calibrated_with_very_few_particles():
    model = build({"phi": 0.9, "q": 2.0})

    def ranks(key):
        simulating, drawing = jax.random.split(key)
        truth = jf.simulate(model, 4, key=simulating)
        method = jf.Particle(3, smoother="gibbs", sweeps=20)
        return (jf.sample(model, truth.observations, 4, method, key=drawing) < truth.states).sum(0)

    assert_uniform(jax.jit(jax.vmap(ranks))(jax.random.split(KEY, 600)), 4)


@pytest.mark.slow
def test_a_noisy_likelihood_is_warned_of_with_advice():
    with pytest.warns(jf.ConvergenceWarning) as caught:
        found = jf.posterior(
            build, 8 * Y, jf.Particle(5), prior=PRIOR, draws=20, warmup=20, key=KEY
        )
    assert found.status != jf.Status.OK and found.advised_particles > 20
    assert any(f"about {found.advised_particles} particles" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"trend_var": PRIOR["q"]}, r"prior lacks \['noise_var'\]"),
        ({"trend_va": PRIOR["q"]}, "trend_var"),
        (dict.fromkeys(["trend_var", "noise_var"], jf.dist.Gamma([1, 2], 1)), "draws the shape"),
    ],
)
def test_wrong_priors(prior, message):
    with pytest.raises(ValueError, match=message):
        jf.posterior(jf.Structural(), Y, prior=prior, key=KEY)


@pytest.mark.slow
def test_iterated_filtering_finds_the_epidemic_from_a_poor_start():
    in_bed = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]
    start = {"beta": jf.positive(1.5), "mu": jf.positive(0.5), "rho": jf.bounded(0.5, 0, 1)}

    def fitted(y):
        options = {"start": start, "optimizer": jf.IteratedFiltering(2), "key": KEY}
        return jf.fit(lambda p: jf.examples.boarding_school(**p), y, jf.Particle(1000), **options)

    # It runs for longer than it compiles, so it repays optimising.
    with jax.enable_x64(False):
        fit = jax.jit(fitted, compiler_options={"xla_backend_optimization_level": 2})(
            np.float32(in_bed)
        )
    assert fit.history[0] < -80 and fit.log_likelihood > -76
