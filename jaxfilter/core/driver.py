"""The loop over time that runs any method's `step`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend.batching import vectorised
from jaxfilter.backend.variants import unrolled_on_gpu
from jaxfilter.core import loops
from jaxfilter.core.linalg import Sum
from jaxfilter.core.loops import PerStep
from jaxfilter.core.results import Estimate
from jaxfilter.core.types import Belief, Data, Time


def scan(
    method: Any,
    model: Any,
    belief: Belief,
    y: Data,
    keep: Callable[[Any, Belief, Estimate, Time], Any] | None = None,
    *,
    start: int = 0,
    checkpoint: bool = False,
) -> tuple[Belief, Float[Array, ""], Any]:
    """Run `method.step` forward over `y`, as a smoother does first.

    Args:
        method: A `jf.Method`.
        model: What its `prepare` returned.
        belief: That before the first time step, as from its `start`.
        y: (T, n).
        keep: (model, belief, estimate, t) -> what to store of each time step.
        start: The first time step to run.
        checkpoint: Store nothing, and let a gradient's memory grow as √T.

    Returns:
        The last belief, the log-likelihood, and what was kept, stacked over time.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> method, y = jf.Kalman(), jnp.ones((3, 1))
        >>> system = method.prepare(model, y.dtype)
        >>> belief, total, _ = jf.scan(method, system, method.start(system, None), y)
    """

    def step(carry: tuple[Belief, Sum], inputs: Any, t: Time) -> tuple[Any, Any]:
        method, model, y = inputs
        belief, now = method.step(model, carry[0], y, t)
        kept = keep(model, belief, now, t) if keep else None
        return (belief, carry[1].plus(now.log_likelihood)), kept

    def run(carry: tuple[Belief, Sum], inputs: Any) -> Any:
        if checkpoint:
            return loops.checkpointed_scan(step, carry, inputs, len(y)), None
        return loops.scan(step, carry, inputs, len(y) - start, start=start)

    arguments = (belief, Sum.of(jnp.zeros((), y.dtype))), (method, model, PerStep(y))
    (belief, total), kept = (vectorised if method.is_small else unrolled_on_gpu)(run, *arguments)
    return belief, total.value, kept
