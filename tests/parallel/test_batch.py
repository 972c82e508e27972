import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.parallel import batch

XS = np.arange(21.0).reshape(7, 3)


@pytest.mark.parametrize("chunk", [None, 1, 3, 100])
def test_any_chunk_gives_every_member_once(chunk):
    def run(xs):
        return jf.batch(lambda pair: {"sum": pair[0].sum() * pair[1]}, (xs, XS[:, 0]), chunk=chunk)

    for result in (run(XS), jax.jit(run)(XS)):
        np.testing.assert_array_equal(result["sum"], XS.sum(1) * XS[:, 0])


def test_gradients_pass_through_what_the_function_closes_over():
    slope = jax.grad(lambda a: jf.batch(lambda x: a * x, XS, chunk=2).sum())(2.0)
    assert slope == XS.sum()


def test_replications_do_not_depend_on_their_number_or_the_chunk():
    key = jax.random.key(1)
    many = jf.replicate(jax.random.normal, 10, key=key, chunk=4)
    np.testing.assert_array_equal(jf.replicate(jax.random.normal, 3, key=key), many[:3])
    assert len(set(many.tolist())) == 10


def test_chunks_bound_the_memory(monkeypatch):
    monkeypatch.setattr(batch, "_CHUNK_BYTES", 8 * 10**6)
    reports = []
    jf.batch(
        lambda x: (x * jnp.ones(10**5))[0],
        np.arange(200.0),
        progress=lambda *r: reports.append(r),
    )
    assert reports[-1] == (200, 200)
    assert np.diff([0, *(done for done, _ in reports)]).max() <= 10


@pytest.mark.parametrize("xs", [(XS, XS[:2]), 1.0, XS[:0], [XS, XS]])
def test_members_must_be_clear(xs):
    with pytest.raises((ValueError, TypeError), match="xs"):
        jf.batch(jnp.sum, xs)


def test_masked_values_are_missing():
    xs = np.ma.masked_equal([[1, -999, 3], [4, 5, 6]], -999)
    np.testing.assert_array_equal(jf.batch(jnp.nansum, xs), [4, 15])
    np.testing.assert_array_equal(jf.batch(lambda d: jnp.nansum(d["y"]), {"y": xs * 1.0}), [4, 15])


def test_replications_with_another_kind_of_key_do_not_depend_on_the_chunk():
    key = jax.random.key(1, impl="rbg")
    draws = [jf.replicate(jax.random.normal, 6, key=key, chunk=chunk) for chunk in (2, 6)]
    np.testing.assert_array_equal(*draws)


def test_an_accelerators_chunks_follow_its_memory_and_not_the_progress_bar(monkeypatch):
    class Accelerator(batch.Placement):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.on_host, self.workers, self.free_bytes = False, 1, 10**8

    monkeypatch.setattr(batch, "Placement", Accelerator)
    for size, chunks in ((10, 1), (10**5, 4)):
        done = []
        jf.batch(
            lambda x, n=size: (x * jnp.ones(n))[0],
            np.ones(200),
            progress=lambda *r, d=done: d.append(r),
        )
        assert len(done) == chunks
