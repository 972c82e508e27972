"""`jf.Trellis`: the most probable path through quantised noise, by Viterbi's algorithm."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import real_array, whole_number
from jaxfilter.core.driver import scan
from jaxfilter.core.model import general_form
from jaxfilter.core.pytree import cast, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.dist.transformed import Transformed
from jaxfilter.methods.general import GeneralMethod
from jaxfilter.methods.trellis.column import Column, branch, keep_best
from jaxfilter.methods.trellis.points import Points, points_of, read_points
from jaxfilter.models.state_space import StateSpace, is_simulated
from jaxfilter.smc.backward import History, trace_back

MOST_BRANCHES = 10**8


class _Survivors(NamedTuple):
    column: Column  # its best metric is 0, and its probabilities sum to 1
    metric: Float[Array, ""]

    @property
    def mode(self) -> Float[Array, " d"]:
        return self.column.states[self.column.metrics.argmax()]


class Trellis(GeneralMethod):
    """Gives modes, not means: `.mode` is the end of the best path so far, or the best whole path.

    `.mean` holds the same numbers, so that code written for other methods runs. There are no
    variances. `.metric` is the best path's log probability.

    Args:
        noise_points: How many points stand for each component of the noise. Or (points,
            probabilities), as `jf.quantize` gives.
        initial_points: The same for x₀.
        gate: The width of the cells that states are rounded to, or one for each component. With
            None, nothing is rounded or merged.
        max_nodes: How many nodes each time step keeps.

    Example:
        >>> model = jf.examples.nonlinear_growth()
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.Trellis(3, 3, max_nodes=20)).mean.shape
        (3, 1)
    """

    noise_points: Any
    initial_points: Any
    gate: Any
    max_nodes: int = static()
    # For each of the two, the number of points asked for, if the points were not given.
    _counts: tuple[int | None, int | None] = static()

    gaussian: ClassVar[bool] = False

    def __init__(
        self, noise_points: Any, initial_points: Any, gate: Any = None, max_nodes: int = 1000
    ) -> None:
        noise, noise_count = read_points("noise_points", noise_points)
        initial, initial_count = read_points("initial_points", initial_points)
        gate = None if gate is None else real_array("gate", gate)
        if not (gate is None or is_traced(gate) or np.all((gate > 0) & np.isfinite(gate))):
            raise ValueError(f"gate must be above 0, or None; got {gate}")
        self._set(noise_points=noise, initial_points=initial, _counts=(noise_count, initial_count))
        self._set(gate=gate, max_nodes=whole_number("max_nodes", max_nodes, most=MOST_BRANCHES))

    def __repr__(self) -> str:
        noise, initial = (count or "given" for count in self._counts)
        return f"Trellis({noise}, {initial}, gate={self.gate}, max_nodes={self.max_nodes})"

    def start(self, model: StateSpace, key: Key) -> _Survivors:
        (states, chances), gate = cast((self.initial_points, self.gate), model.dtype)
        certain = jnp.zeros(1, model.dtype)
        root = Column(states[:1], certain, certain, jnp.zeros(1, jnp.int32))
        column = branch(root, states[None], chances, gate)
        return self._trimmed(column, jnp.zeros((), model.dtype))

    def step(
        self, model: StateSpace, belief: _Survivors, y: Observation, t: Time
    ) -> tuple[_Survivors, Estimate]:
        """The observation's term belongs to the node that a branch leads to."""
        model, y = without_derivative((model, y), "jf.Trellis picks paths, so it has no derivative")
        (noises, chances), gate = cast((self.noise_points, self.gate), y.dtype)
        from_one = jax.vmap(model.move, (None, 0, None))
        targets = jax.vmap(from_one, (0, None, None))(belief.column.states, noises, t)
        column = branch(belief.column, targets, chances, gate)
        live = column.metrics > -jnp.inf
        logs = jnp.where(live, model.log_observation(column.states, y, t), -jnp.inf)
        peak = lax.stop_gradient(logs.max())
        logs = jnp.where(jnp.isneginf(peak), 0, logs - peak)
        column = column._replace(metrics=column.metrics + logs, masses=column.masses + logs)
        log_likelihood = jnp.where(jnp.isnan(y).all(), 0, peak + logsumexp(column.masses))
        belief = self._trimmed(column, belief.metric + peak)
        extras = {"mode": belief.mode, "metric": belief.metric}
        return belief, Estimate(belief.mode, None, log_likelihood, extras)

    def _trimmed(self, column: Column, metric: Array) -> _Survivors:
        column = keep_best(column, self.max_nodes)
        best, total = column.metrics.max(), logsumexp(column.masses)
        column = column._replace(metrics=column.metrics - best, masses=column.masses - total)
        return _Survivors(column, metric + best)

    def predict_observation(
        self, model: StateSpace, belief: _Survivors, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        law = model.observe(belief.mode, t)
        centre = law.forward(law.noise.mean) if isinstance(law, Transformed) else law.mean
        return jnp.ravel(centre), None

    def filter(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        return _of_modes(super().filter(model, y, key, save))

    def forecast(self, model: Any, y: Data, steps: int, key: Key, save: Save) -> Result:
        return _of_modes(super().forecast(model, y, steps, key, save))

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        def keep(model: Any, belief: _Survivors, *_: Any) -> History:
            return History(belief.column.states, belief.column.parents)

        general = self.prepare(model, y.dtype)
        last, total, history = scan(self, general, self.start(general, None), y, keep)
        end = last.column.metrics.argmax().astype(jnp.int32)
        path = trace_back(history, end, lambda x, t: save.through_readout(x[None], t)[0])
        return _of_modes(save.result({"mean": path}, total, 0, {"metric": last.metric}, False))

    def for_model(self, model: Any, dtype: Any) -> Self:
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(model)):
            raise ValueError(
                "jf.Trellis has no smooth likelihood to fit; use jf.Grid or jf.Particle"
            )
        general = model if isinstance(model, StateSpace) else general_form(model, dtype)
        if is_simulated(general):
            raise ValueError("jf.Trellis needs normal steps or a transition_noise; use jf.Particle")
        noise: Points = points_of(
            "noise_points", general.transition_noise, self._counts[0], self.noise_points
        )
        initial = points_of("initial_points", general.initial, self._counts[1], self.initial_points)
        if self.gate is not None and self.gate.shape not in ((), (model.state_size,)):
            raise ValueError(
                f"gate must be one number or {model.state_size}; got {self.gate.shape}"
            )
        if (branches := self.max_nodes * len(noise.chances)) > MOST_BRANCHES:
            raise ValueError(
                f"max_nodes × noise points is {branches:,}, and the limit is {MOST_BRANCHES:,}"
            )
        gate = None if self.gate is None else self.gate.astype(dtype)
        return replace(self, noise_points=noise, initial_points=initial, gate=gate)


def _of_modes(result: Result) -> Result:
    if result.levels:
        raise ValueError("jf.Trellis gives modes, and has no quantiles")
    return replace(result, statistic="mode", extras=result.extras | {"mode": result.mean})
