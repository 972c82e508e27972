"""Moving a cloud of states, so that its gradient is either right or refused."""

import dataclasses
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.backend.derivatives import unless_moving
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.smoothness import Jumps, jumps
from jaxfilter.core.pytree import replace
from jaxfilter.core.types import Time
from jaxfilter.dist.base import Distribution, Shape
from jaxfilter.dist.joint import Drawn, Joint, Point
from jaxfilter.models.state_space import StateSpace, draw_vectors, is_simulated

_HIDDEN = (
    "a parameter sets the chances of a discrete draw in the transition, which a derivative cannot "
    "see. Only jf.Particle can, from a transition that is a distribution or a transition_log_prob"
)


def propagate(
    model: StateSpace, xs: Float[Array, "n d"], key: PRNGKeyArray, t: Time, scored: bool = True
) -> tuple[Float[Array, "n d"], Any]:
    """A draw of x[t] for each of n states, and what a gradient must add to their log weights.

    A move that jumps hides its parameters from the derivative, so its density stands in. If
    it has none, or the caller has no weights to be `scored`, a gradient through it raises.
    """
    noises, score = draw_vectors(model.transition_noise, key, len(xs), xs.dtype)
    moved = jax.vmap(StateSpace.move, (None, 0, 0, None))
    if scored and _goes_by_density(model):
        new = fusion_barrier(moved, *lax.stop_gradient((model, xs, noises)), t)
        return new, jax.vmap(model.log_step, (0, 0, None))(new, xs, t)
    model, xs, noises = guarded(model, xs, noises)
    return fusion_barrier(lambda *rest: moved(model, *rest), xs, noises, t), score


def first_states(model: StateSpace, key: PRNGKeyArray, n: int) -> tuple[Float[Array, "n d"], Any]:
    """As `propagate`, for x₀. A derivative of these draws would miss the transition's jumps."""

    def held(law: Any) -> Any:
        if isinstance(law, Joint):
            return replace(law, laws=tuple(map(held, law.laws)))
        return law if isinstance(law, Point | Drawn) else _ByDensity(law)

    initial = held(model.initial) if _goes_by_density(model) else model.initial
    return draw_vectors(initial, key, n, model.dtype)


class _ByDensity(Distribution):
    """The same distribution, whose gradient comes from its score."""

    law: Distribution

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return self.law.sample(key, shape)

    def log_prob(self, x: ArrayLike) -> Array:
        return self.law.log_prob(x)


def _goes_by_density(model: StateSpace) -> bool:
    law = model.transition_law
    is_smooth = not law or all(part.reparameterised for part in law.outputs.laws)
    is_smooth &= not _jumps(model).meeting >> len(model.transition.numbers) & 3
    return not is_smooth and model.transition_log_prob is not None


def guarded(model: StateSpace, xs: Array, noises: Any) -> tuple[StateSpace, Array, Any]:
    """The same, but a derivative that would miss a jump of the transition raises."""
    staged, found = model.transition, _jumps(model)
    count = len(staged.numbers)
    # A state of floats may hold a discrete entry, whose choices say nothing of the others.
    suspects = (1 << count + is_simulated(model)) - 1
    hidden = found.blind & ~(1 << count) | found.choosing & suspects
    *numbers, xs, noises = unless_moving([*staged.numbers, xs, noises], hidden, _HIDDEN)
    return replace(model, transition=dataclasses.replace(staged, numbers=numbers)), xs, noises


def _jumps(model: StateSpace) -> Jumps:
    return jumps(model.transition.program.jaxpr, len(model.transition.numbers) + 1)
