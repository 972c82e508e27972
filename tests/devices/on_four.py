"""Each way of sharding, on four CPU devices. A script, as that number is fixed at the start."""

import re
import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxfilter as jf

jax.config.update("jax_num_cpu_devices", 4)
YS = np.random.default_rng(0).normal(size=(8, 12)).astype(np.float32).cumsum(1)
YS[1, 3] = np.nan
QS, KEY = np.linspace(0.5, 2, 8, dtype=np.float32), jax.random.key(0)
SPLIT = PartitionSpec("series")


def level(q):
    return jf.LinearGaussian(
        transition=0.9, transition_cov=q, observation=1, observation_cov=1, initial_cov="stationary"
    )


def general(q):
    return jf.StateSpace(
        initial=jf.dist.Normal(),
        transition=lambda x, v, t: jnp.sin(x) + q * v,
        transition_noise=jf.dist.Normal(),
        observation=lambda x, t: jf.dist.Normal(x, 3.0),
    )


def kalman(q, y):
    model = level(q)
    return (
        jf.filter(model, y).var,
        jf.smooth(model, y, save="mean").mean,
        jax.value_and_grad(lambda q: jf.log_likelihood(level(q), y))(q),
        jf.forecast(model, y, 2).mean,
        jf.sample(model, y, 2, key=KEY),
        jf.simulate(model, 3, key=KEY).states,
        jf.step(model, jf.start(model), y[0])[1].mean,
    )


def others(q, y):
    return (
        jax.grad(lambda q: jf.log_likelihood(general(q), y, jf.Extended()))(q),
        jf.filter(general(q), y, jf.Particle(20), key=KEY).mean,
    )


def fit(q, y):
    return jf.fit(lambda p: level(p["q"]), y, start={"q": jf.positive(q)}).log_likelihood


def ways(function):
    """Each name, with the function under it and its arguments."""
    mapped = jax.vmap(function)
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("series",), (kind,))
        arguments = jax.device_put((QS, YS), NamedSharding(mesh, SPLIT))
        yield kind.name, mapped, arguments
        if function is others:
            with jax.set_mesh(mesh):
                yield f"set_mesh, {kind.name}", mapped, arguments
    mesh = jax.make_mesh((4,), ("series",))
    arguments = jax.device_put((QS, YS), NamedSharding(mesh, SPLIT))
    yield "shard_map", jax.shard_map(mapped, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT), arguments


def assert_equal(found, expected, name):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4, err_msg=name)


def independent_series(function):
    expected = jax.jit(jax.vmap(function))(QS, YS)
    for name, sharded, arguments in ways(function):
        program = jax.jit(sharded).lower(*arguments).compile()
        found = program(*arguments)
        assert_equal(found, expected, name)
        assert not re.search("all-reduce|all-gather|all-to-all|collective-", program.as_text()), (
            name
        )
        assert not any(x.sharding.is_fully_replicated for x in jax.tree.leaves(found)), name


def one_model():
    """The gradient of a sum over all devices, and the calls that are not traced."""

    def total(q, ys):
        return jax.vmap(lambda y: jf.log_likelihood(level(q), y, jf.Extended()))(ys).sum()

    def each(y):
        return jf.log_likelihood(level(1.0), y, jf.Extended())

    expected, values = jax.jit(jax.grad(total))(1.0, YS), np.asarray(jf.batch(each, YS))
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("series",), (kind,))
        ys = jax.device_put(YS, NamedSharding(mesh, SPLIT))
        assert_equal(jf.batch(each, ys), values, "batch")
        with jax.set_mesh(mesh):
            assert_equal(jax.jit(jax.grad(total))(1.0, ys), expected, kind.name)
            assert_equal(jf.batch(each, ys)[1:], values[1:], "batch under set_mesh")
            assert_equal(jax.jit(lambda ys: jf.batch(each, ys, chunk=3))(ys), values, "traced")
            assert_equal(jf.smooth(level(1.0), YS[0]).log_likelihood, values[0], "plain call")

    def local(q, ys):
        return jax.lax.psum(total(q, ys), "series")

    summed = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), SPLIT), out_specs=PartitionSpec()
    )
    assert_equal(jax.jit(jax.grad(summed))(1.0, ys), expected, "shard_map")


def second_device():
    """It stands for a second backend, which `jax.device_count` does not see."""
    with tempfile.TemporaryDirectory() as folder, mock.patch("jax.device_count", lambda: 1):
        jf.enable_cache(folder)
        for device in jax.devices()[:2]:
            assert jf.monitor.run(jax.device_put(YS[0], device)).level.devices() == {device}


if __name__ == "__main__":
    name = sys.argv[1]
    if name == "one_model":
        one_model()
        second_device()
    else:
        independent_series(globals()[name])
