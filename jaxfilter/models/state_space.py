"""The general state-space model, and the form in which methods use any model."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.checks import default_float
from jaxfilter.core.dependence import indexed_lengths
from jaxfilter.core.method import Row, Time, cast
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Simulation
from jaxfilter.core.staging import Staged, stage
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.foreign import as_distribution

State = Float[Array, " d"]
TIME = jax.ShapeDtypeStruct((), jnp.int32)


class StateSpace(Model):
    """x[t] = transition(x[t-1], v, t), with v ~ `transition_noise`;    y[t] ~ observation(x[t], t).

    `t` is the row of y, from 0, and x₀ comes before that row. The functions take one state, of the
    shape of a draw from `initial`, and must be traceable by JAX.

    Args:
        initial: The distribution of x₀, a scalar or a vector.
        transition: (x, v, t) -> the next state. v need not be additive, nor as large as x.
        transition_noise: The distribution of v.
        observation: (x, t) -> the distribution of y[t], a scalar or a vector.
        transition_log_prob: (new, x, t) -> log p(new | x), for the methods that need it. It is
            derived if v has the size of x and enters invertibly.
    """

    initial: Distribution
    transition: Callable[..., Array]
    transition_noise: Distribution
    observation: Callable[..., Any]
    transition_log_prob: Callable[..., Array] | None
    # The precision for which the functions have been staged, inside a verb.
    _staged: Any = static()
    # States of x₀ with a flat prior, which only a linear model can have.
    _diffuse: tuple[bool, ...] = static()

    def __init__(
        self,
        *,
        initial: Any,
        transition: Callable[..., Any],
        transition_noise: Any,
        observation: Callable[..., Any],
        transition_log_prob: Callable[..., Any] | None = None,
    ) -> None:
        density = transition_log_prob
        self._set(
            initial=as_distribution("initial", initial),
            transition=as_function("transition", transition, "x, v, t"),
            transition_noise=as_distribution("transition_noise", transition_noise),
            observation=as_function("observation", observation, "x, t"),
            transition_log_prob=density
            and as_function("transition_log_prob", density, "new, x, t"),
            _staged=None,
            _diffuse=(),
        )
        for name in ("initial", "transition_noise"):
            if len(shape := getattr(self, name).shape) > 1:
                raise ValueError(f"{name} must draw a scalar or a vector; got shape {shape}")

    @property
    def state_size(self) -> int:
        return size_of(self.initial)

    @property
    def noise_size(self) -> int:
        return size_of(self.transition_noise)

    @property
    def observation_size(self) -> int:
        model = self._specialised(self._staged)
        return size_of(model.observation.outputs)  # type: ignore[attr-defined]

    @property
    def rows(self) -> int | None:
        """JAX repeats the last row of an array that `t` outruns, so that is refused."""
        parts = (part for part in (self.transition, self.observation) if isinstance(part, Staged))
        return min((n for p in parts for n in indexed_lengths(p.program.jaxpr, -1)), default=None)

    @property
    def dtype(self) -> Any:
        arrays = jax.tree.leaves((self.initial, self.transition_noise))
        single = any(getattr(array, "dtype", None) == jnp.float32 for array in arrays)
        return self._staged or (jnp.dtype(jnp.float32) if single else default_float())

    def _specialised(self, dtype: Any = None) -> Self:
        dtype = jnp.dtype(dtype or self.dtype)
        if self._staged is not None and self._staged == dtype:
            return self
        x = jax.ShapeDtypeStruct(self.initial.shape, dtype)
        v = jax.ShapeDtypeStruct(self.transition_noise.shape, dtype)

        def transition(x: Array, v: Array, t: Time) -> Array:
            new = jnp.asarray(self.transition(x, v, t), dtype)
            if new.shape != x.shape:
                raise ValueError(
                    f"transition must return the shape of initial, {x.shape}; got {new.shape}"
                )
            return new

        def observation(x: Array, t: Time) -> Distribution:
            law = as_distribution("the result of observation", self.observation(x, t))
            if len(law.shape) > 1:
                raise ValueError(f"observation must give a scalar or a vector; got {law.shape}")
            return cast(law, dtype)

        density = self.transition_log_prob
        try:
            return replace(
                self,
                transition=stage(transition, x, v, TIME, timed=True),
                observation=stage(observation, x, TIME, timed=True),
                transition_log_prob=density and stage(lambda *a: jnp.sum(density(*a)), x, x, TIME),
                _staged=dtype,
            )
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "the model's functions must use jax.numpy, not NumPy, and an array that t indexes "
                "must be wrapped in jnp.asarray"
            ) from error

    def _as_state_space(self, dtype: Any) -> "StateSpace":
        model = self._specialised(dtype)
        initial, noise = cast((model.initial, model.transition_noise), dtype)
        return replace(model, initial=initial, transition_noise=noise)

    def _is_valid(self) -> Bool[Array, ""]:
        return self.initial._is_valid() & self.transition_noise._is_valid()

    # Methods see states and noises as vectors, whatever shape the user's functions take.

    def _first(self, key: PRNGKeyArray, n: int) -> tuple[Float[Array, "n d"], Any]:
        return _vectors(self.initial, key, n, self.dtype)

    def _noises(self, key: PRNGKeyArray, n: int) -> tuple[Float[Array, "n k"], Any]:
        return _vectors(self.transition_noise, key, n, self.dtype)

    def _move(self, x: State, v: Float[Array, " k"], t: Time) -> State:
        shaped = x.reshape(self.initial.shape), v.reshape(self.transition_noise.shape)
        return self.transition(*shaped, t).reshape(-1)

    def _observe(self, x: State, t: Time) -> Distribution:
        return self.observation(x.reshape(self.initial.shape), t)

    def _log_weights(self, xs: Float[Array, "n d"], y: Row, t: Time) -> Float[Array, " n"]:
        """log p(y | x) for each state, from the entries of y that are there."""

        def weigh(x: State) -> Array:
            law = self._observe(x, t)
            return jnp.where(law._is_valid(), law._log_observed(y), jnp.nan)

        return jax.vmap(weigh)(xs).astype(xs.dtype)

    def _simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        def step(x: State, row: tuple[Array, PRNGKeyArray], t: Int[Array, ""]) -> Any:
            x = model._move(x, row[0], t)
            return x, Simulation(x, model._observe(x, t).sample(row[1]).ravel().astype(x.dtype))

        model, (first, moves, readings) = self._as_state_space(self.dtype), jax.random.split(key, 3)
        rows = loops.PerRow((model._noises(moves, steps)[0], jax.random.split(readings, steps)))
        return loops.scan(step, model._first(first, 1)[0][0], rows, steps)[1]


def as_function(name: str, function: Any, arguments: str) -> Any:
    """`function` as a pytree. One that already is, such as a network, keeps its leaves."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of ({arguments}); got {type(function).__name__}"
        )
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def size_of(law: Distribution) -> int:
    return (law.shape or (1,))[0]


def _vectors(law: Distribution, key: PRNGKeyArray, n: int, dtype: Any) -> tuple[Array, Any]:
    values, score = law._draw(key, (n,))
    return lax.convert_element_type(values, dtype).reshape(n, -1), score
