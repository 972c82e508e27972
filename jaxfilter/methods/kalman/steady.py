"""The likelihood once the covariance has stopped changing, when only the mean needs to move.

With constant matrices and complete rows, P tends to a fixed point. After each stretch of full
steps, one more is tried. If it leaves P as it was, its gains serve until a row has a gap. These
loops have no derivative, so a gradient takes full steps throughout.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core import linalg, loops
from jaxfilter.core.loops import PerRow, Phases, Step
from jaxfilter.core.method import Rows
from jaxfilter.core.operands import Vector, dense
from jaxfilter.core.pytree import choose
from jaxfilter.methods.kalman import forward, leap
from jaxfilter.methods.kalman.forward import Belief, Innovation
from jaxfilter.methods.kalman.system import Reading, System, convert, each
from jaxfilter.methods.kalman.tally import Tally

_STRETCH = 16
# A shorter series saves less than the further loops take to compile.
_FEWEST_ROWS = 256
# The share by which P may have moved over all the rows left, had it kept its last pace.
_DRIFT = 1e-10

_State = tuple[Int[Array, ""], Any]


def applies(system: System, y: Rows) -> bool:
    matrices = system.F, system.G, system.Q, system.H, system.R
    constant = not any(isinstance(matrix, PerRow) for matrix in matrices)
    return constant and len(y) >= _FEWEST_ROWS and y.dtype.itemsize == 8


def tally(
    steps: Phases, carry: tuple[Belief, Tally], system: System, y: Rows, burn_in: int
) -> Tally:
    row, gaps = loops.reader((system, PerRow(y))), loops.any_in_batch(jnp.isnan(y).any(1))
    plan = leap.plan(system) if leap.rows(system) else None

    def run(step: Step, going: Callable[..., Array], state: _State) -> _State:
        def advance(state: _State) -> _State:
            t, carry = state
            return t + 1, step(carry, row(t), t)[0]

        return loops.while_loop(lambda state: (state[0] < len(y)) & going(*state), advance, state)

    def stretch(state: _State) -> _State:
        end = state[0] + _STRETCH
        state = state if plan is None else _leaps(plan, system, y, burn_in, end, state)
        start, (belief, total) = run(steps.second, lambda t, _: t < end, state)
        now, blank = row(start)[0], jnp.zeros_like(y[0])
        tried, held = forward.advance(now, belief, blank)
        moving = ~_is_settled(now, belief, tried, len(y) - start) | (start < burn_in)
        settled = ~loops.any_in_batch(moving)

        def coast(carry: tuple[Vector, Array], inputs: tuple[System, Array], t: Array) -> Any:
            (mean, squares), (system, y_t) = carry, inputs
            items = convert(lambda *pair: pair, system.readings(y_t), held)
            return each(_update, (forward.moved(system, mean), squares), items)[0], None

        first = start, (belief.state.mean, jnp.zeros((), y.dtype))
        stop, (mean, squares) = run(coast, lambda t, _: settled & ~gaps[t], first)
        total = total.plus_repeats(Tally.empty(y.dtype).add(held), stop - start, squares)
        return stop, (belief._replace(state=belief.state._replace(mean=mean)), total)

    state = run(steps.first, lambda t, carry: steps.stay(carry, row(t)), (jnp.int32(0), carry))
    return loops.while_loop(lambda state: state[0] < len(y), stretch, state)[1][1]


def _leaps(
    plan: leap.Leap, system: System, y: Rows, burn_in: int, end: Array, state: _State
) -> _State:
    """Leap until row `end` is reached, or until a leap is unsound and single steps must go on."""
    rows = leap.rows(system)

    def going(carry: tuple[_State, Array]) -> Array:
        (t, _), sound = carry
        return sound & (burn_in <= t) & (t < end) & (t + rows <= len(y))

    def attempt(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        t, (belief, total) = before = carry[0]
        landed, innovations, sound = leap.advance(plan, system, belief.state, PerRow(y), t)
        after = t + rows, (belief._replace(state=landed), total.add(innovations))
        sound = ~loops.any_in_batch(~sound)
        return choose(sound, after, before), sound

    return loops.while_loop(going, attempt, (state, jnp.array(True)))[0]


def _update(carry: tuple[Vector, Array], item: tuple[Reading, Innovation]) -> tuple[Any, None]:
    (mean, squares), (reading, held) = carry, item
    error = reading.value - reading.loading @ mean
    return (mean + held.gain * error, squares + error**2 * held.precision), None


def _is_settled(system: System, old: Belief, new: Belief, rows: Int[Array, ""]) -> Bool[Array, ""]:
    before, after = dense(old.state.cov), dense(new.state.cov)
    variances: Float[Array, " d"] = linalg.diagonal(before)
    # A change that is small beside a state's variance may be large beside an innovation's.
    own, felt = linalg.root(variances), linalg.root(jnp.minimum(variances, 1 / system.leverage))
    rounding = 4 * linalg.epsilon(before) * jnp.outer(own, own)
    allowed = _DRIFT / jnp.maximum(rows, 100).astype(own.dtype) * jnp.outer(felt, felt)
    return jnp.all(jnp.abs(after - before) <= jnp.maximum(rounding, allowed))
