"""Each way to write a transition, in the form that methods take: of a flat state and a noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxfilter.backend.smoothness import jumps
from jaxfilter.backend.staging import Staged, stage
from jaxfilter.core import circle
from jaxfilter.core.layout import Layout
from jaxfilter.core.pytree import Module, cast, replace
from jaxfilter.core.types import TIME, State, Time
from jaxfilter.dist.joint import Drawn, Joint, Seed
from jaxfilter.dist.univariate import Normal
from jaxfilter.dist.wrapped import Wrapped

General = Any  # a `StateSpace`, which imports this file


class Simulator(Module):
    """Code that draws, as the transition or the initial state of a `jf.StateSpace`.

    Args:
        function: (key, x, t) -> the next state, or for the initial state, key -> x₀.

    Example:
        >>> deaths = jf.Simulator(lambda key, x, t: x - jf.dist.Binomial(x, 0.1).sample(key))
        >>> model = jf.StateSpace(
        ...     initial=100, transition=deaths, observation=lambda x, t: jf.dist.Poisson(x)
        ... )
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        self._set(function=as_function("a Simulator's function", self.function, "key, x, t"))


def as_function(name: str, function: Any, arguments: str) -> Any:
    """`function` as a pytree. One that already is, such as a network, keeps its leaves."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of ({arguments}); got {type(function).__name__}"
        )
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def function_of(transition: Any) -> Any:
    return transition.function if isinstance(transition, Simulator) else transition


def read_initial(initial: Any, dtype: Any) -> Joint:
    if not isinstance(initial, Simulator):
        return Joint.of("initial", initial, dtype)
    key = jax.eval_shape(jax.random.key, 0)
    draw = stage(lambda key: jax.tree.map(jnp.asarray, initial.function(key)), key)
    layout = Layout.of(draw.outputs)
    return Joint((Drawn(stage(lambda key: layout.flat(draw(key), dtype), key)),), layout, dtype)


def leading_examples(model: General, layout: Layout, dtype: Any) -> tuple[Any, ...]:
    """What the transition takes before t."""
    x = layout.examples(dtype)
    if isinstance(model.transition, Simulator):
        return jax.eval_shape(jax.random.key, 0), x
    noise = model.transition_noise
    return (x,) if noise is None else (x, jax.ShapeDtypeStruct(noise.shape, dtype))


def settled(model: General, dtype: Any) -> tuple[Layout, Staged]:
    """The state's layout, and the staged transition, which returns a `Joint`.

    An array of the state holds integers if both the initial state and the transition make it so.
    """
    function, layout = function_of(model.transition), model.initial.layout
    while True:
        law = stage(
            lambda *a: cast(Joint.of("the result of transition", function(*a), dtype), dtype),
            *leading_examples(model, layout, dtype),
            TIME,
        )
        after = law.outputs.layout
        if after[:2] != layout[:2]:
            raise ValueError(
                f"transition must keep the form of initial, {layout.described}; "
                f"got {after.described}"
            )
        whole = tuple(
            None if b is None else a for a, b in zip(layout.whole, after.whole, strict=True)
        )
        if whole == layout.whole:
            return layout, law
        layout = layout._replace(whole=whole)


def lowered(model: General, dtype: Any) -> General:
    """A circular state moves to the copy that is nearest to its last, so that it never jumps."""
    layout, law = settled(model, dtype)
    joint, initial = law.outputs, replace(model.initial, precision=dtype)
    periods = initial.periods
    if periods is None and any(isinstance(part, Wrapped) for part in joint.laws):
        raise ValueError("the transition is Wrapped, so initial must be Wrapped too")
    is_law = model.transition_noise is None and not isinstance(model.transition, Simulator)
    noise = model.transition_noise or Seed()
    if is_law and joint.normals is not None:
        noise = Normal(jnp.zeros(max(joint.normals, 1), dtype))

    def tree(x: State) -> Any:
        return layout.tree(circle.nearest(x, 0, periods))

    def transition(x: State, v: Array, t: Time) -> State:
        if isinstance(model.transition, Simulator):
            new = law(Seed.key(v), tree(x), t).mean
        elif not is_law:
            new = law(tree(x), v, t).mean
        elif isinstance(noise, Seed):
            new = law(tree(x), t).sample(Seed.key(v))
        else:
            new = law(tree(x), t).from_normals(v)
        if any(kind is not None for kind in layout.whole):
            new = jnp.where(jnp.isnan(x).any(), jnp.nan, new)  # which the integers have lost
        return circle.nearest(new, x, periods)

    def observation(x: State, t: Time) -> Any:
        return model.observation(tree(x), t)

    def log_prob(new: State, x: State, t: Time) -> Array:
        if model.transition_log_prob is not None:
            value = jnp.sum(model.transition_log_prob(tree(new), tree(x), t))
        else:
            own = law(tree(x), t)
            value = own.log_prob(new if periods is None else circle.nearest(new, own.mean, periods))
        return jnp.where(jnp.all(circle.turns(new - x, periods) == 0), value, -jnp.inf)

    # A scalar normal's density is derived, which gives a grid its distribution function too.
    is_derived = not isinstance(noise, Seed) and layout.size == 1 and periods is None
    # But a gradient needs it given if the state meets a jump.
    is_derived &= not (is_law and jumps(law.program.jaxpr, 0).meeting >> len(law.numbers) & 1)
    has_density = model.transition_log_prob is not None or (
        is_law and joint.has_density and not is_derived
    )
    unwrapped = tuple(x.distribution if isinstance(x, Wrapped) else x for x in initial.laws)
    vector = jax.ShapeDtypeStruct((layout.size,), dtype)
    by_moments = is_law and isinstance(noise, Seed)
    return replace(
        model,
        initial=replace(initial, laws=unwrapped),
        transition=transition,
        transition_noise=noise,
        observation=observation,
        transition_log_prob=log_prob if has_density else None,
        transition_law=stage(lambda x, t: law(tree(x), t), vector, TIME) if by_moments else None,
        layout=layout,
        periods=periods,
    )
