"""A bank of Gaussian filters, one for each regime. Their beliefs are stacked along a first axis."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core import loops
from jaxfilter.core.diagonal import Diagonal, dense
from jaxfilter.core.loops import PerStep, all_rows
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import replace
from jaxfilter.core.types import Observation, Time
from jaxfilter.gaussian import step as kalman
from jaxfilter.gaussian.step import Gaussian
from jaxfilter.gaussian.system import System, loaded
from jaxfilter.markov.algebra import LOGS
from jaxfilter.markov.chains import Chain
from jaxfilter.methods.linearised.method import Approximation, Linearised
from jaxfilter.models.linear import as_system
from jaxfilter.models.regimes.switching import Switching

_ARRAYS = "F", "c", "Q", "H", "d", "R"


class Bank(NamedTuple):
    chain: Chain  # in logarithms
    # One `System` whose arrays have an axis for the regime, or a `StateSpace` for each regime.
    models: Any
    method: Linearised | None  # for those

    @classmethod
    def of(cls, model: Switching, method: Any, dtype: Any) -> "Bank":
        chain = jax.tree.map(LOGS.of, model.chain(dtype))
        if isinstance(method, Linearised):
            return cls(chain, tuple(method.prepare(part, dtype) for part in model.parts), method)
        return cls(
            chain, _stacked([as_system(part, dtype) for part in model.parts], model.rows), None
        )

    def priors(self) -> tuple[Gaussian, Bool[Array, ""]]:
        """Each regime's, and whether every noise has a variance."""
        if (method := self.method) is None:
            return Gaussian(self.models.initial_mean, self.models.initial_cov), jnp.array(True)
        found = self._each(lambda model, _: method.start(model, None), None)
        return found.state, found.has_variances.all()

    def advance(
        self, states: Gaussian, y: Observation, t: Time
    ) -> tuple[Gaussian, Float[Array, " K"]]:
        """One step of each regime's filter from its own state, and the log density of y."""

        def one(model: Any, state: Gaussian) -> tuple[Gaussian, Array]:
            if self.method is not None:
                belief, estimate = self.method.step(
                    model, Approximation(state, jnp.array(True)), y, t
                )
                return belief.state, estimate.log_likelihood
            step = kalman.laid_out(model, y)
            state, filtered = kalman.update(step, kalman.predict(step, state))
            return state, filtered.sums().log_likelihood()

        return self._each(one, states)

    def predict(self, states: Gaussian, t: Time) -> tuple[Gaussian, Float[Array, "K d d"]]:
        """Each prediction, and its covariance with the state that it came from."""

        def one(model: Any, state: Gaussian) -> tuple[Gaussian, Array]:
            if self.method is None:
                F, c, Q = model.F, model.c, model.Q
            else:
                F, c, Q = map(self.method.linearised_transition(model, state, t).__getitem__, "FcQ")
            return Gaussian(F @ state.mean + c, F @ state.cov @ F.T + dense(Q)), F @ state.cov

        return self._each(one, states)

    def observations(
        self, states: Gaussian, t: Time
    ) -> tuple[Float[Array, "K n"], Float[Array, "K n n"]]:
        def one(model: Any, state: Gaussian) -> tuple[Array, ...]:
            if self.method is not None:
                return self.method.predict_observation(
                    model, Approximation(state, jnp.array(True)), t, ()
                )
            return model.H @ state.mean + model.d, model.H @ state.cov @ model.H.T + dense(model.R)

        return self._each(one, states)

    def along(self, path: Int[Array, " T+1"]) -> tuple[System, Float[Array, ""]]:
        """The linear system of a path of regimes, from x₀'s on, and its log probability."""

        def chosen(t: Array, before: Array, now: Array) -> Any:
            bank = loops.at_step(self, t)
            arrays = {
                name: jax.tree.map(lambda x: x[now], getattr(bank.models, name)) for name in _ARRAYS
            }
            return arrays, bank.chain.transition[before, now]

        arrays, moves = jax.vmap(chosen)(jnp.arange(len(path) - 1), path[:-1], path[1:])
        prior = {
            name: getattr(self.models, name)[path[0]] for name in ("initial_mean", "initial_cov")
        }
        system = replace(self.models, **{name: PerStep(x) for name, x in arrays.items()}, **prior)
        return system, self.chain.initial[path[0]] + moves.sum()

    def _each(self, function: Callable[[Any, Any], Any], states: Any) -> Any:
        if self.method is None:
            return jax.vmap(function)(self.models, states)
        parts = (jax.tree.map(lambda x, k=k: x[k], states) for k in range(len(self.models)))
        return _stack(*map(function, self.models, parts))


def for_all(state: Gaussian, regimes: int) -> Gaussian:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (regimes, *x.shape)), state)


def _stack(*trees: Any, axis: int = 0) -> Any:
    return jax.tree.map(lambda *arrays: jnp.stack(arrays, axis), *trees)


def _stacked(systems: list[System], rows: int | None) -> System:
    """Each gets every array, in one form: with its offsets, and with its noise loaded."""

    def full(system: System) -> dict[str, Any]:
        system = system if rows is None else loops.window(system, 0, rows)
        found = {name: getattr(system, name) for name in _ARRAYS}
        for offset, matrix in (("c", system.F), ("d", system.H)):
            zeros = jnp.zeros_like(all_rows(matrix)[0, :, 0])
            found[offset] = zeros if found[offset] is None else found[offset]
        if isinstance(system.G, PerStep) or isinstance(system.Q, PerStep):
            noise = jax.vmap(lambda t: loaded(*loops.at_step((system.G, system.Q), t)))
            return found | {"Q": PerStep(noise(jnp.arange(rows or 0)))}
        return found | {"Q": loaded(system.G, system.Q)}

    def joined(values: list[Any]) -> Any:
        each = list(map(all_rows, values))
        each = each if all(isinstance(x, Diagonal) for x in each) else list(map(dense, each))
        if not any(isinstance(x, PerStep) for x in values):
            return jax.tree.map(lambda x: x[0], _stack(*each, axis=1))
        whole = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows or 0, *x.shape[1:])), each)
        return PerStep(_stack(*whole, axis=1))

    arrays = list(map(full, systems))
    mask = functools.reduce(np.logical_or, (s.nonzero.mask for s in systems))
    priors = _stack(
        *({"initial_mean": s.initial_mean, "initial_cov": s.initial_cov} for s in systems)
    )
    return replace(
        systems[0],
        **{name: joined([own[name] for own in arrays]) for name in _ARRAYS},
        **priors,
        G=None,
        nonzero=Pattern.of(mask, mask.shape),
        may_be_wide=any(system.may_be_wide for system in systems),
    )
