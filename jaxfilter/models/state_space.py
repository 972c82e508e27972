"""The general state-space model, and the form in which methods use any model."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.backend.dependence import indexed_lengths
from jaxfilter.backend.staging import Staged, stage
from jaxfilter.core import circle, loops
from jaxfilter.core.checks import default_float
from jaxfilter.core.covariates import ARGUMENTS, NOTHING
from jaxfilter.core.layout import Layout
from jaxfilter.core.model import Model, precision_of_arrays
from jaxfilter.core.pytree import cast, internal, replace
from jaxfilter.core.results import Simulation
from jaxfilter.core.types import TIME, Observation, State, Time
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.discrete import Binomial, Categorical
from jaxfilter.dist.foreign import as_distribution, is_law
from jaxfilter.dist.joint import Joint, Seed
from jaxfilter.dist.wrapped import Wrapped
from jaxfilter.models import density
from jaxfilter.models.transitions import Simulator, as_function, function_of, lowered, read_initial


class StateSpace(Model):
    """x[t] follows from x[t-1] by `transition`, and y[t] ~ observation(x[t], t).

    `t` is the time step, from 0, and x₀ comes before y[0]. The functions take one state, in the
    form of a draw from `initial`, and must be traceable by JAX. A further parameter named `u` gets
    that time step's `inputs`, and one named `dt` the time since the step before.

    Args:
        initial: The distribution of x₀. Or a known value, a pytree of either, or a `jf.Simulator`.
        transition: (x, t) -> the distribution of the next state, in any form that `initial` may
            have; or a `jf.Simulator`; or with `transition_noise`, (x, v, t) -> the next state.
        transition_noise: The distribution of v, which need not be additive, nor as large as x.
        observation: (x, t) -> the distribution of y[t], a scalar or a vector.
        transition_log_prob: (new, x, t) -> log p(new | x), for the methods that need it. It is
            derived from a distribution, or if v has the size of x and enters invertibly.

    Example:
        >>> volatility = jf.StateSpace(
        ...     initial=jf.dist.Normal(),
        ...     transition=lambda x, v, t: 0.9 * x + v,
        ...     transition_noise=jf.dist.Normal(0.0, 0.3),
        ...     observation=lambda x, t: jf.dist.Normal(0.0, jnp.exp(x / 2)),
        ... )
    """

    initial: Distribution
    transition: Any
    transition_noise: Any
    observation: Callable[..., Any]
    transition_log_prob: Callable[..., Array] | None
    # The precision for which the functions have been staged, inside a verb.
    staged: Any = internal(default=None)
    # States of x₀ with a flat prior, which only a linear model can have.
    diffuse: tuple[bool, ...] = internal(default=())
    # Once a state with structure has been made flat: how it was, and which entries are circular.
    layout: Layout | None = internal(default=None)
    periods: circle.Periods = internal(default=None, role="array")
    # (x, t) -> the distribution of x[t], where its draws are no function of normal noise.
    transition_law: Staged | None = internal(default=None, role="array")

    def __init__(
        self,
        *,
        initial: Any,
        transition: Any,
        transition_noise: Any = None,
        observation: Callable[..., Any],
        transition_log_prob: Callable[..., Any] | None = None,
    ) -> None:
        given, noise = transition_log_prob, transition_noise
        if noise is not None:
            noise = as_distribution("transition_noise", noise)
            if len(noise.shape) > 1:
                raise ValueError(
                    f"transition_noise must draw a scalar or a vector; got shape {noise.shape}"
                )
        if not isinstance(transition, Simulator):
            transition = as_function("transition", transition, "x, v, t" if noise else "x, t")
            _check_parameters(transition, noise)
        elif noise:
            raise TypeError("a jf.Simulator draws its own noise; leave out transition_noise")
        first = as_distribution("initial", initial) if noise and is_law(initial) else None
        if not first or len(first.shape) > 1 or isinstance(first, Wrapped | Binomial | Categorical):
            first = read_initial(initial, default_float())
        self._set(
            initial=first,
            transition=transition,
            transition_noise=noise,
            observation=as_function("observation", observation, "x, t"),
            transition_log_prob=given and as_function("transition_log_prob", given, "new, x, t"),
        )

    @property
    def state_size(self) -> int:
        return size_of(self.initial)

    @property
    def noise_size(self) -> int:
        """k, the size of the noise that `move` takes."""
        return size_of(self.specialised(self.staged).transition_noise)

    @property
    def observation_size(self) -> int:
        model = self.specialised(self.staged)
        return size_of(model.observation.outputs)  # type: ignore[attr-defined]

    @property
    def rows(self) -> int | None:
        """That of the shortest array that `t` indexes directly. `covers` finds the other reads."""
        parts = (part for part in (self.transition, self.observation) if isinstance(part, Staged))
        return min((n for p in parts for n in indexed_lengths(p.program.jaxpr, -1)), default=None)

    @property
    def dtype(self) -> Any:
        return self.staged or precision_of_arrays((self.initial, self.transition_noise))

    def specialised(self, dtype: Any = None) -> "StateSpace":
        """With its functions staged for `dtype`, so that a compiled program can be reused."""
        dtype = jnp.dtype(dtype or self.dtype)
        if self.staged is not None and self.staged == dtype:
            return self
        for name, (function, standard) in self.functions.items():
            NOTHING.wanted_by(name, function, standard)
        try:
            is_flat = self.staged is not None or not isinstance(self.initial, Joint)
            return _with_staged_functions(self if is_flat else lowered(self, dtype), dtype)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "the model's functions must use jax.numpy, not NumPy, and an array that t indexes "
                "must be wrapped in jnp.asarray"
            ) from error

    @property
    def functions(self) -> dict[str, tuple[Any, int]]:
        """Each that the user gave, with the number of its standard parameters."""
        is_law = self.transition_noise is None and not isinstance(self.transition, Simulator)
        found = {
            "transition": (function_of(self.transition), 2 if is_law else 3),
            "observation": (self.observation, 2),
            "transition_log_prob": (self.transition_log_prob, 3),
        }
        return {name: pair for name, pair in found.items() if pair[0] is not None}

    def as_state_space(self, dtype: Any) -> "StateSpace":
        model = self.specialised(dtype)
        initial, noise, periods = cast(
            (model.initial, model.transition_noise, model.periods), dtype
        )
        return replace(model, initial=initial, transition_noise=noise, periods=periods)

    def is_valid(self) -> Bool[Array, ""]:
        return self.initial.is_valid() & (
            not self.transition_noise or self.transition_noise.is_valid()
        )

    def covers(self, times: Int[Array, " T"]) -> Bool[Array, ""]:
        model: Any = lax.stop_gradient(self.specialised())
        parts = filter(None, (model.transition, model.observation, model.transition_log_prob))
        return ~jnp.array([jax.vmap(part.overruns)(times) for part in parts]).any()

    # Methods see states and noises as vectors, whatever shape the user's functions take.

    def sample_initial(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` draws of x₀."""
        return draw_vectors(self.initial, key, n, self.dtype)[0]

    def sample_noise(self, key: PRNGKeyArray, n: int) -> Float[Array, "n k"]:
        """`n` draws of the transition's noise."""
        return draw_vectors(self.transition_noise, key, n, self.dtype)[0]

    def move(self, x: State, v: Float[Array, " k"], t: Time) -> State:
        """x[t], from x[t-1] = `x` and the noise `v`."""
        shaped = x.reshape(self.initial.shape), v.reshape(self.transition_noise.shape)
        return jnp.reshape(self.transition(*shaped, t), -1)

    def log_step(self, new: State, x: State, t: Time) -> Float[Array, ""]:
        """`log_transition`, whichever copy of a circular state `new` is."""
        return self.log_transition(circle.nearest(new, x, self.periods), x, t)

    def observe(self, x: State, t: Time) -> Distribution:
        """The distribution of y[t], given x[t] = `x`."""
        law = self.observation(x.reshape(self.initial.shape), t)
        return as_distribution("the result of observation", law)

    def log_transition(self, new: State, x: State, t: Time) -> Float[Array, ""]:
        """log p(x[t] = `new` | x[t-1] = `x`), as given or else by solving for the noise."""
        if (given := self.transition_log_prob) is not None:
            pair = new.reshape(self.initial.shape), x.reshape(self.initial.shape)
            return jnp.sum(given(*pair, t)).astype(x.dtype)
        density.require_density(self, "log_transition", "Pass transition_log_prob")
        return density.by_inversion(self, new, x, t)

    def log_observation(
        self, xs: Float[Array, "n d"], y: Observation, t: Time
    ) -> Float[Array, " n"]:
        """log p(y[t] | x[t]) for each of n states, from the entries of y that are there."""

        def weigh(x: State) -> Array:
            law = self.observe(x, t)
            is_sound = not self.layout or ~jnp.isnan(x).any()  # an integer would hide a NaN
            return jnp.where(law.is_valid() & is_sound, law.log_marginal(y), jnp.nan)

        return jax.vmap(weigh)(xs).astype(xs.dtype)

    def simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        def step(x: State, row: tuple[Array, PRNGKeyArray], t: Int[Array, ""]) -> Any:
            x = model.move(x, row[0], t)
            return x, Simulation(x, model.observe(x, t).sample(row[1]).ravel().astype(x.dtype))

        model, (first, moves, readings) = self.as_state_space(self.dtype), jax.random.split(key, 3)
        rows = loops.PerStep((model.sample_noise(moves, steps), jax.random.split(readings, steps)))
        return loops.scan(step, model.sample_initial(first, 1)[0], rows, steps)[1]


def _with_staged_functions(model: StateSpace, dtype: Any) -> StateSpace:
    x = jax.ShapeDtypeStruct(model.initial.shape, dtype)
    v = jax.ShapeDtypeStruct(model.transition_noise.shape, dtype)

    def transition(x: Array, v: Array, t: Time) -> Array:
        new = jnp.asarray(model.transition(x, v, t), dtype)
        if new.shape != x.shape:
            raise ValueError(
                f"transition must return the shape of initial, {x.shape}; got {new.shape}"
            )
        return new

    def observation(x: Array, t: Time) -> Distribution:
        law = as_distribution("the result of observation", model.observation(x, t))
        if len(law.shape) > 1:
            raise ValueError(f"observation must give a scalar or a vector; got {law.shape}")
        return cast(law, dtype)

    given = model.transition_log_prob
    return replace(
        model,
        transition=stage(transition, x, v, TIME, timed=True),
        observation=stage(observation, x, TIME, timed=True),
        transition_log_prob=given and stage(lambda *a: jnp.sum(given(*a)), x, x, TIME),
        staged=dtype,
    )


def _check_parameters(transition: Any, noise: Any) -> None:
    """A forgotten `transition_noise` would otherwise fail deep inside a trace."""
    with suppress(TypeError, ValueError):
        names = [
            p.name
            for p in inspect.signature(transition).parameters.values()
            if p.default is p.empty
        ]
        noise = noise or len([name for name in names if name not in ARGUMENTS]) <= 2
    if noise is False:
        raise TypeError(
            "transition takes (x, v, t), so it needs a transition_noise. Without one, it is "
            "(x, t) -> a distribution, or a jf.Simulator of (key, x, t)"
        )


def size_of(law: Distribution) -> int:
    return (law.shape or (1,))[0]


def draw_vectors(law: Distribution, key: PRNGKeyArray, n: int, dtype: Any) -> tuple[Array, Any]:
    """`n` draws as rows, and their scores."""
    values, score = law.sample_with_score(key, (n,))
    return lax.convert_element_type(values, dtype).reshape(n, -1), score


def is_simulated(model: Any) -> bool:
    """Whether its noise is a random key, and not numbers that a method could choose."""
    return isinstance(model, StateSpace) and isinstance(model.transition_noise, Seed)
