"""Moving a cloud of states, so that its gradient is either right or refused."""

import dataclasses
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.backend.derivatives import unless_moving
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.smoothness import Jumps, jumps
from jaxfilter.core.pytree import replace
from jaxfilter.core.types import Time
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
    moved, law = jax.vmap(StateSpace.move, (None, 0, 0, None)), model.transition_law
    is_smooth = not law or all(part.reparameterised for part in law.outputs.laws)
    is_smooth &= not _jumps(model).meeting >> len(model.transition.numbers) & 3
    if not is_smooth and scored and model.transition_log_prob is not None:
        new = fusion_barrier(moved, *lax.stop_gradient((model, xs, noises)), t)
        return new, jax.vmap(model.log_step, (0, 0, None))(new, xs, t)
    model, xs, noises = guarded(model, xs, noises)
    return fusion_barrier(lambda *rest: moved(model, *rest), xs, noises, t), score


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
