"""Where a search begins: the user's values, and a family's guesses for the rest."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.core.status import Status, first_failure
from jaxfilter.families.constraints import Parameter
from jaxfilter.families.family import Params, check_names, has_em
from jaxfilter.families.matrix_constraints import Measured
from jaxfilter.inference.likelihood import Likelihood
from jaxfilter.inference.space import Space, values_of


def begin(
    likelihood: Likelihood, space: Space, chosen: list[Params]
) -> tuple[Space, Params, Array]:
    """The space scaled to the starts, those starts along a first axis, and a status."""
    family, y = likelihood.family, likelihood.longest().y
    if family and has_em(family):
        y = likelihood.y.reshape(-1, *y.shape)
    parameters, status = dict(space.parameters), first_failure()
    guesses = [first := values_of(parameters)]
    if family and any(n not in chosen[0] or isinstance(p, Measured) for n, p in space.free.items()):
        guesses = family.initial_guesses(y, {n: first[n] for n in first if n not in space.free})
        if not (isinstance(guesses, list | tuple) and guesses):
            raise TypeError(f"initial_guesses must return a list of dicts; got {guesses!r}")
        status = family.status(y, guesses)
        if likelihood.is_pooled:  # the other sequences may make up for a short one
            status = jnp.where(status == Status.TOO_FEW_ROWS, Status.OK, status)
        for name, guess in guesses[0].items():
            if isinstance(guess, Parameter) and type(guess) is type(parameters[name]):
                parameters[name] = guess if name in space.free else parameters[name]
    for guess in guesses:
        check_names("initial_guesses", guess, parameters)
    space, values = Space(parameters), [first | guess for guess in guesses]
    found = {n: jnp.array([getattr(v[n], "value", v[n]) for v in values], y.dtype) for n in first}
    starts = {
        name: jnp.concatenate([jnp.broadcast_to(c.get(name, array), array.shape) for c in chosen])
        for name, array in found.items()
    }
    # A variance must be able to fall far below its smallest start before it counts as zero.
    units = {n: p.scaled_to(starts[n]) for n, p in space.free.items() if n not in chosen[0]}
    return Space(space.parameters | units), starts, status
