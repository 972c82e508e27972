"""The forward and backward recursions (Rabiner 1989), in sequence or by parallel scan.

`logs[t, s]` is the log density of y[t] given the history s. Scaled probabilities are several times
quicker than logarithms, so they run first. If one that matters may have underflowed, as when a
transition has probability 0, the run is repeated in logarithms.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.backend.batching import if_any, vectorised
from jaxfilter.backend.tracing import full_precision
from jaxfilter.core import loops
from jaxfilter.core.linalg import epsilon
from jaxfilter.core.loops import PerStep, all_rows, over_time
from jaxfilter.markov.algebra import (
    LOGS,
    MAXIMA,
    NEVER,
    SCALED,
    Algebra,
    before_moving,
    least_total,
)
from jaxfilter.markov.chains import Chain

Logs = Float[Array, "T S"]


class Marginals(NamedTuple):
    histories: Float[Array, "T S"]
    log_likelihoods: Float[Array, " T"]


class Score(NamedTuple):
    """The log-likelihood, and its slopes. Those in `logs` are the smoothed probabilities."""

    log_likelihood: Float[Array, ""]
    chain: Chain
    logs: Logs


class Way(NamedTuple):
    algebra: Algebra
    parallel: bool


class _Pass(NamedTuple):
    first: Float[Array, " S"]
    vectors: Float[Array, "T S"]  # after each time step, and normalised
    totals: Float[Array, " T"]


class _Run(NamedTuple):
    algebra: Algebra
    chain: Chain
    weights: Float[Array, "T S"]
    shifts: Float[Array, " T"]
    parallel: bool

    @classmethod
    def of(cls, way: Way, chain: Chain, logs: Logs) -> "_Run":
        algebra, parallel = way
        shifts = lax.stop_gradient(jnp.maximum(logs.max(1), NEVER / 1e3))
        own = jax.tree.map(
            algebra.of, Chain(first_histories(chain.initial, logs.shape[1]), chain.transition)
        )
        return cls(algebra, own, algebra.of_log(logs - shifts[:, None]), shifts, parallel)

    def forward(self) -> _Pass:
        def step(v: Array, A: Array, weights: Array) -> Array:
            return self.algebra.times(self.algebra.moved(v, A), weights)

        return self._sweep(step, self.chain.initial, reverse=False)

    def backward(self) -> _Pass:
        """Row t is the density of y[t] and all after it, given the history before t."""

        def step(v: Array, A: Array, weights: Array) -> Array:
            return self.algebra.moved_back(self.algebra.times(v, weights), A)

        level = jnp.full_like(self.weights[0], 1 / self.weights.shape[1])
        return self._sweep(step, self.algebra.of(level), reverse=True)

    def terms(self, forward: _Pass) -> Float[Array, " T"]:
        return self.algebra.log(forward.totals) + self.shifts

    def smoothed(self, forward: _Pass, backward: _Pass) -> Float[Array, "T S"]:
        both = self.algebra.times(
            forward.vectors, loops.followed_by(backward.vectors[1:], backward.first)
        )
        return self.algebra.probability(self.algebra.normalised(both)[0])

    def risk(self, *passes: _Pass) -> Float[Array, ""]:
        """1 if an underflow may matter. It can gain only by the totals and moves in a history."""
        weights, regimes = self.weights, all_rows(self.chain.transition).shape[-1]
        if self.algebra is not SCALED:
            return jnp.zeros((), weights.dtype)
        depth = round(math.log(weights.shape[1], regimes)) if regimes > 1 else 1
        bound = (float(jnp.finfo(weights.dtype).tiny) / epsilon(weights)) ** (1 / depth)
        least = jnp.array([one.totals.min() for one in passes]).min()
        is_safe = least * all_rows(self.chain.transition).min() > max(bound, least_total(weights))
        return 1 - is_safe.astype(weights.dtype)

    def _sweep(self, linear: Callable[..., Array], first: Array, reverse: bool) -> _Pass:
        algebra = self.algebra
        inputs = (self.chain.transition, PerStep(self.weights))
        length = len(self.weights)

        def step(v: Array, row: Any, _: Any = None) -> tuple[Array, tuple[Array, Array]]:
            found = algebra.normalised(linear(v, *row))
            return found[0], found

        if not self.parallel:
            return _Pass(first, *loops.scan(step, first, inputs, length, reverse=reverse)[1])

        def product(earlier: Array, later: Array) -> Array:
            found = algebra.total(algebra.times(earlier[..., None], later[..., None, :, :]), -2)
            return found - lax.stop_gradient(found.max((-1, -2), keepdims=True))

        rows = jnp.broadcast_to(A := all_rows(inputs[0]), (length, *A.shape[1:])), self.weights
        units = algebra.of(jnp.eye(len(first), dtype=first.dtype))
        matrices = jax.vmap(jax.vmap(linear, (0, None, None)), (None, 0, 0))(units, *rows)
        order = slice(None, None, -1 if reverse else 1)
        # If every row of the first matrix is the first vector, each product's rows are answers.
        matrices = jnp.concatenate(
            [jnp.broadcast_to(first, units.shape)[None], matrices[order][:-1]]
        )
        before = algebra.normalised(lax.associative_scan(product, matrices)[:, 0])[0][order]
        return _Pass(first, *jax.vmap(step)(before, rows)[1])


def first_histories(initial: Float[Array, " K"], size: int) -> Float[Array, " S"]:
    """The regimes before the first are set to 0. No density may depend on them."""
    return jnp.pad(initial[:, None], ((0, 0), (0, size // len(initial) - 1))).ravel()


def newest(histories: Float[Array, "... S"], regimes: int) -> Float[Array, "... K"]:
    return histories.reshape(*histories.shape[:-1], regimes, -1).sum(-1)


def safely(
    recursion: Callable[[Way, Chain, Logs], tuple[Any, Array]],
    arrays: Callable[..., tuple[Chain, Logs]],
    arguments: tuple[Any, ...],
    parallel: bool,
) -> Any:
    """The result of `recursion` on `arrays(*arguments)`. It also gives its risk of underflow."""

    def by(algebra: Algebra, *arguments: Any) -> Any:
        return recursion(Way(algebra, parallel), *arrays(*arguments))

    if parallel:
        return by(LOGS, *arguments)[0]
    # Without the barrier, a TPU's compiler moves work into the branch, and in float64 aborts.
    found, risk = lax.optimization_barrier(vectorised(functools.partial(by, SCALED), *arguments))
    in_logs = functools.partial(vectorised, functools.partial(by, LOGS), *arguments)
    return if_any(risk > 0, lambda: in_logs()[0], lambda: found)


def filtered(way: Way, chain: Chain, logs: Logs) -> tuple[Marginals, Array]:
    forward = (run := _Run.of(way, chain, logs)).forward()
    return Marginals(run.algebra.probability(forward.vectors), run.terms(forward)), run.risk(
        forward
    )


def smoothed(way: Way, chain: Chain, logs: Logs) -> tuple[Marginals, Array]:
    passes = (run := _Run.of(way, chain, logs)).forward(), run.backward()
    return Marginals(run.smoothed(*passes), run.terms(passes[0])), run.risk(*passes)


def score(way: Way, chain: Chain, logs: Logs) -> tuple[Score, Array]:
    forward, backward = passes = (run := _Run.of(way, chain, logs)).forward(), run.backward()
    algebra, regimes = run.algebra, len(chain.initial)
    before = jnp.concatenate([forward.first[None], forward.vectors[:-1]])
    after = algebra.times(run.weights, loops.followed_by(backward.vectors[1:], backward.first))
    whole = algebra.total(algebra.times(before, backward.vectors), -1)
    after = algebra.over(algebra.over(after, whole[:, None]), backward.totals[:, None])
    after = jax.vmap(before_moving, (0, None))(after, regimes)
    moves: Any = algebra.probability(
        algebra.times(before.reshape(len(logs), 1, regimes, -1), after)
    )
    moves = (
        PerStep(moves.sum(-1).mT) if isinstance(chain.transition, PerStep) else moves.sum((0, -1)).T
    )
    start = algebra.probability(algebra.over(backward.vectors[0], whole[0]))
    slopes = Chain(start.reshape(regimes, -1)[:, 0], moves)
    return Score(run.terms(forward).sum(), slopes, run.smoothed(*passes)), run.risk(*passes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(way: Way, chain: Chain, logs: Logs) -> tuple[Float[Array, ""], Array]:
    forward = (run := _Run.of(way, chain, logs)).forward()
    return run.terms(forward).sum(), run.risk(forward)


@log_likelihood.defjvp
@full_precision
def _log_likelihood_jvp(way: Way, primals: Any, tangents: Any) -> Any:
    (value, *slopes), risk = score(way, *primals)
    slopes = [jnp.where(risk > 0, 0, slope) for slope in jax.tree.leaves(slopes)]
    pairs = zip(slopes, jax.tree.leaves(tangents), strict=True)
    return (value, risk), (sum(jnp.where(s == 0, 0, s * dot).sum() for s, dot in pairs), 0 * risk)


def most_likely(
    chain: Chain, logs: Logs, parallel: bool
) -> tuple[Int[Array, " T"], Float[Array, ""]]:
    """Viterbi's path of regimes, and its joint log density with y. x₀ is summed out."""
    opening = LOGS.moved(
        LOGS.of(first_histories(chain.initial, logs.shape[1])),
        LOGS.of(all_rows(chain.transition)[0]),
    )
    run = _Run.of(Way(MAXIMA, parallel), chain, logs)
    first, total = MAXIMA.normalised(MAXIMA.times(opening, run.weights[0]))
    forward = _Pass(first, first[None], total[None])
    if len(logs) > 1:
        later = Chain(first, loops.window(run.chain.transition, 1, len(logs) - 1))
        rest = run._replace(chain=later, weights=run.weights[1:]).forward()
        forward = _Pass(
            first, *(jnp.concatenate(pair) for pair in zip(forward[1:], rest[1:], strict=True))
        )
    return _traced_back(run, forward, None), run.terms(forward).sum()


def sampled(
    chain: Chain, logs: Logs, parallel: bool, keys: PRNGKeyArray
) -> tuple[Int[Array, "n T"], Float[Array, ""]]:
    """A path of regimes for each key, and the log-likelihood."""
    run = _Run.of(Way(LOGS, parallel), chain, logs)
    forward = run.forward()
    return jax.vmap(functools.partial(_traced_back, run, forward))(keys), run.terms(forward).sum()


def _traced_back(run: _Run, forward: _Pass, key: PRNGKeyArray | None) -> Int[Array, " T"]:
    """Each history's predecessor is the best, or with a `key` is drawn by Gumbel's trick."""
    (length, size), regimes = forward.vectors.shape, all_rows(run.chain.transition).shape[-1]
    scores = forward.vectors
    if key is not None:
        scores += jax.random.gumbel(key, scores.shape, scores.dtype)
    last = jnp.argmax(scores[-1]).astype(jnp.int32)

    def parent(history: Array, row: tuple[Array, Array]) -> Array:
        scores, A = row
        candidates = (history * regimes + jnp.arange(regimes, dtype=jnp.int32)) % size
        moves = A[candidates // (size // regimes), history // (size // regimes)]
        return candidates[jnp.argmax(scores[candidates] + moves)]

    inputs = (
        PerStep(scores[:-1]),
        over_time(lambda A: A[1:] if A.ndim == 3 else A, run.chain.transition),
    )
    if length == 1:
        earlier = last[None][:0]
    elif run.parallel:
        each = jax.vmap(parent, (0, None))
        pointers = jax.vmap(
            lambda t: each(jnp.arange(size, dtype=jnp.int32), loops.at_step(inputs, t))
        )(jnp.arange(length - 1))
        earlier = lax.associative_scan(
            lambda a, b: jnp.take_along_axis(b, a, -1), pointers, reverse=True
        )[:, last]
    else:
        earlier = loops.scan(
            lambda now, row, _: (parent(now, row),) * 2, last, inputs, length - 1, reverse=True
        )[1]
    return loops.followed_by(earlier, last) // (size // regimes)
