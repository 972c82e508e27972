"""One model and many sequences, against the dense Gaussian and against one sequence at a time."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.gaussian import backward, likelihood, passes, smoothing
from tests.reference import Joint, assert_close, random_data, random_model

ROWS, WEIGHTS = 7, np.array([1.0, -2.0, 0.5])


def batches(series):
    complete = np.stack([random_data(seed, ROWS, series, missing=0) for seed in range(3)])
    whole_steps, entries, padded, different = (complete.copy() for _ in range(4))
    whole_steps[:, 2] = entries[:, 2, 0] = different[1, 2, 0] = np.nan
    padded[:, 1] = padded[0, 5:] = padded[2, 3:] = np.nan
    return {
        "complete": complete,
        "steps": whole_steps,
        "entries": entries,
        "padded": padded,
        "different": different,
    }


# The last has enough outputs to be collapsed.
@pytest.mark.parametrize(
    ("states", "series", "diffuse"),
    [
        pytest.param(2, 2, True, marks=pytest.mark.slow),
        (1, 2, "stationary"),
        pytest.param(2, 2, None, marks=pytest.mark.slow),
        pytest.param(2, 5, True, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_of_a_weighted_sum(states, series, diffuse):
    model = random_model(0, states, series, diffuse=diffuse is True)
    if diffuse == "stationary":
        model = model.replace(transition=0.5, initial_cov=diffuse)
    each = jax.jit(jax.value_and_grad(jf.log_likelihood))
    whole = jax.jit(
        jax.value_and_grad(lambda m, ys: jax.vmap(jf.log_likelihood, (None, 0))(m, ys) @ WEIGHTS)
    )
    for one in [model] if diffuse else [model, model.replace(initial_cov=1e9 * np.eye(states))]:
        for ys in batches(series).values():
            expected = jax.tree.map(
                lambda *x: np.stack(x, -1) @ WEIGHTS, *(each(one, y) for y in ys)
            )
            found = whole(one, ys)
            assert_close(
                found[0], [Joint(one, ROWS, True).solve(y)["log_likelihood"] for y in ys] @ WEIGHTS
            )
            for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("verb", "series"), [("filter", 2), ("smooth", 5)])
def test_moments_with_offsets_of_their_own(verb, series):
    model = random_model(0, 2, series, diffuse=True)
    offsets = np.random.default_rng(0).normal(size=(3, 2))
    run = jax.jit(jax.vmap(lambda c, y: getattr(jf, verb)(model.replace(transition_offset=c), y)))
    for ys in batches(series).values():
        found = run(offsets, ys)
        for at, (c, y) in enumerate(zip(offsets, ys, strict=True)):
            answer = Joint(model.replace(transition_offset=c), ROWS).solve(y)
            assert_close(found.mean[at], answer[verb][0])
            assert_close(found.cov[at], answer[verb][1])
            assert_close(found.log_likelihood[at], answer["log_likelihood"])


@pytest.mark.slow
def test_a_shared_smoother_that_is_recomputed_block_by_block(retraced):
    retraced.setattr(backward, "_RECORD_BYTES", 1)
    model, ys = random_model(0, 2, 2, diffuse=True), batches(2)["entries"]
    found = jax.jit(jax.vmap(lambda y: jf.smooth(model, y)))(ys)
    for at, y in enumerate(ys):
        mean, cov = Joint(model, ROWS).solve(y)["smooth"]
        assert_close(found.mean[at], mean)
        assert_close(found.cov[at], cov)


def test_no_member_of_a_shared_batch_has_gains_of_its_own(retraced):
    shared, covariances = [], passes.covariances

    def watching(steps, *rest):
        found = covariances(steps, *rest)
        if steps.shared:
            own.append(any_batched(found[1]))
        return found

    @jax.custom_batching.custom_vmap
    def any_batched(gains):
        return False

    @any_batched.def_vmap
    def _(size, batched, gains):
        shared.append(not any(jax.tree.leaves(batched)))
        return False, False

    own, model = [], random_model(0, 2, 3)
    retraced.setattr(passes, "covariances", watching)
    for verb in (jf.log_likelihood, jf.filter, jf.smooth):
        jax.eval_shape(jax.vmap(lambda y, verb=verb: verb(model, y)), batches(3)["complete"])
    assert len(own) >= 3 and all(shared)


def test_which_batches_share_and_which_are_collapsed(retraced):
    def outputs_seen(system, y, observed):
        return jax.numpy.array(1e6 * y.shape[1])

    retraced.setattr(likelihood, "of_first_steps", outputs_seen)
    model = random_model(0, 1, 3, correlated=False).replace(
        initial_cov="stationary", transition=0.5
    )
    expected = {"complete": 1, "steps": 1, "entries": 3, "padded": 1, "different": 0}
    vmapped = jax.jit(jax.vmap(lambda y: jf.log_likelihood(model, y)))
    for name, ys in batches(3).items():
        for found in (vmapped(ys), jf.batch(lambda y: jf.log_likelihood(model, y), ys, chunk=3)):
            assert (np.round(found / 1e6) == expected[name]).all(), name


@pytest.mark.parametrize("rank", [2, 1])
def test_traced_models_of_their_own_are_collapsed_too(rank):
    """An H without full rank, or a row that is partly missing, takes the other way."""
    model = random_model(0, 2, 5)
    H = np.asarray(model.observation)[:, [0, rank - 1]]
    scales = np.array([1.0, 0.5, 2.0])
    for ys in batches(5).values():
        found = with_own_loadings(model, scales[:, None, None] * H, ys)
        for value, scale, y in zip(found, scales, ys, strict=True):
            answer = Joint(model.replace(observation=scale * H), ROWS).solve(y)
            assert_close(value, answer["log_likelihood"])


@jax.jit
def with_own_loadings(model, loadings, ys):
    return jax.vmap(lambda H, y: jf.log_likelihood(model.replace(observation=H), y))(loadings, ys)


@pytest.mark.slow
def test_a_traced_smoother_is_collapsed_too(retraced):
    model, widths = random_model(0, 2, 5, diffuse=True), set()

    def smoothed(H, y):
        result = jf.smooth(model.replace(observation=H), y)
        return result.mean.sum() + result.var.sum(), result

    def watching(system, steps, *rest, smooth=smoothing.smooth):
        widths.add(steps.y.rows.shape[1])
        return smooth(system, steps, *rest)

    run, H = jax.jit(jax.grad(smoothed, has_aux=True)), np.asarray(model.observation)
    direction = np.random.default_rng(0).normal(size=H.shape)
    retraced.setattr(smoothing, "smooth", watching)
    run(H, batches(5)["complete"][0])
    assert widths == {2, 5}
    for ys in batches(5).values():
        gradient, found = run(H, ys[0])
        low, answer, high = (
            Joint(model.replace(observation=H + step * direction), ROWS).solve(ys[0])
            for step in (-1e-5, 0, 1e-5)
        )
        assert_close(found.mean, answer["smooth"][0])
        assert_close(found.cov, answer["smooth"][1])
        assert_close(found.log_likelihood, answer["log_likelihood"])
        low, high = (
            x["smooth"][0].sum() + np.einsum("tii", x["smooth"][1]).sum() for x in (low, high)
        )
        assert_close((gradient * direction).sum(), (high - low) / 2e-5, 1e-5)
