import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.app.cache import cached_in
from jaxfilter.backend import programs
from jaxfilter.gaussian import likelihood

Y = np.array([0.3, -1.0, np.nan, 2.0])


def model(noise=1.0):
    return jf.LinearGaussian(
        transition=0.8, transition_cov=1, observation=1, observation_cov=noise, initial_cov=1
    )


def entries(folder):
    return sorted((folder / "programs").glob("*"))


def test_a_later_run_traces_nothing_and_takes_new_numbers(tmp_path, monkeypatch):
    expected = [jf.log_likelihood(model(noise), Y) for noise in (1.0, 2.0)]
    with cached_in(str(tmp_path)):
        first = jf.log_likelihood(model(), Y)
    monkeypatch.setattr(likelihood, "log_likelihood", None)
    with cached_in(str(tmp_path)):
        second = jf.log_likelihood(model(2.0), Y)
    np.testing.assert_allclose([first, second], expected, rtol=1e-13)
    assert len(entries(tmp_path)) == 1


def test_a_stream_loads_its_program_once(tmp_path):
    """Each step takes the arrays that the loaded program gave, as may the user's own code."""
    means = []
    for _ in range(2):
        with cached_in(str(tmp_path)):
            state = jf.start(model())
            for value in Y:
                state, now = jf.step(model(), state, value)
            assert len(programs.cache.loaded) == 2  # one to start, and one to step
        means.append(jax.lax.scan(lambda x, _: (x + jnp.ones(1), None), now.mean, length=2)[0])
    np.testing.assert_allclose(jnp.stack(means), [jf.filter(model(), Y).mean[-1] + 2] * 2)


def test_settings_and_shapes_get_their_own_programs(tmp_path):
    calls = [(Y, jf.Kalman()), (Y, jf.Kalman(burn_in=1)), (np.tile(Y, 50), jf.Kalman())]
    expected = [jf.log_likelihood(model(), *call) for call in calls]
    with cached_in(str(tmp_path)):
        found = [jf.log_likelihood(model(), *call) for call in calls]
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert len(entries(tmp_path)) == 3


def test_a_damaged_entry_is_replaced(tmp_path):
    with cached_in(str(tmp_path)):
        expected = jf.log_likelihood(model(), Y)
    (entry,) = entries(tmp_path)
    damaged = entry.read_bytes()[:-200] + bytes(200)
    entry.write_bytes(damaged)
    for _ in range(2):  # the second run loads what the first stored
        with cached_in(str(tmp_path)):
            assert jf.log_likelihood(model(), Y) == expected
    assert entry.read_bytes() != damaged


def test_the_users_code_and_traced_calls_are_never_stored(tmp_path):
    class Own(jf.Extended):
        pass

    with cached_in(str(tmp_path)):
        jf.log_likelihood(model(), Y, Own())
        jf.log_likelihood(jf.examples.nonlinear_growth(), Y, jf.Extended())
        jax.jit(lambda: jf.log_likelihood(model(), Y))()
    assert not entries(tmp_path)


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="can be written"):
        jf.enable_cache(tmp_path / "file")


SCRIPT = """
import sys, jaxfilter as jf
jf.enable_cache(sys.argv[1])
fit = jf.fit(jf.Structural(trend=1, seasonal=2), [1.0, 3, 2, 5, 4, 4, 7, 6, 9, 7])
print(fit.log_likelihood, "optax" in sys.modules)
"""


def test_a_new_process_runs_a_stored_fit(tmp_path):
    """With three parameters it calls LAPACK, which the second process must link for itself."""
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    cold, warm = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert warm == [cold[0], "False"] and cold[1] == "True"


def test_a_truncated_entry_of_jaxs_own_cache_is_written_again(tmp_path):
    def run():
        with cached_in(str(tmp_path)):
            return jax.jit(lambda x: x.sum() * 3)(np.ones(7))

    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert run() == 21
    assert entry.stat().st_size > 0.9 * size
    written = entry.stat().st_mtime_ns
    assert run() == 21 and entry.stat().st_mtime_ns == written
