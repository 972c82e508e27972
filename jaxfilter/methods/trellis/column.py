"""One column of the trellis from the one before, with fixed shapes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


class Column(NamedTuple):
    """An unused node has a metric of -inf."""

    states: Float[Array, "m d"]
    metrics: Float[Array, " m"]  # the log probability of the best path into the node
    masses: Float[Array, " m"]  # the log probability of all paths into it
    parents: Int[Array, " m"]  # where the best one came from


def branch(
    before: Column, targets: Float[Array, "m k d"], chances: Float[Array, " k"], gate: Array | None
) -> Column:
    """Every node moved by every noise point. With gates, those in one gate become one node."""
    count, points, size = targets.shape
    states, chance = targets.reshape(-1, size), jnp.tile(chances, count)
    parents = jnp.repeat(jnp.arange(count, dtype=jnp.int32), points)
    if gate is None:
        metrics = (before.metrics[:, None] + jnp.log(chances)).ravel()
        return Column(states, metrics, (before.masses[:, None] + jnp.log(chances)).ravel(), parents)

    # Rounding alone would give -0 as well as 0.
    cells = jnp.where(jnp.abs(states / gate) <= 0.5, 0, jnp.round(states / gate))
    *columns, parents, chance = lax.sort((*cells.T, parents, chance), num_keys=size + 1)
    cells, places = jnp.stack(columns, axis=1), jnp.arange(len(parents))
    new_gate = jnp.append(True, (cells[1:] != cells[:-1]).any(1))
    new_link = new_gate | jnp.append(True, parents[1:] != parents[:-1])
    gates, links = jnp.cumsum(new_gate) - 1, jnp.cumsum(new_link) - 1

    def over(reduce: Callable[..., Array], values: Array, groups: Array) -> Array:
        return reduce(values, groups, len(groups), indices_are_sorted=True)[groups]

    # Noise points that lead from one node into the same gate add their probabilities.
    metrics = before.metrics[parents] + jnp.log(over(jax.ops.segment_sum, chance, links))
    best = over(jax.ops.segment_max, metrics, gates)
    wins = places == over(
        jax.ops.segment_min, jnp.where(metrics == best, places, len(places)), gates
    )
    flows = before.masses[parents] + jnp.log(chance)
    peak = jnp.nan_to_num(over(jax.ops.segment_max, flows, gates), neginf=0)
    masses = peak + jnp.log(over(jax.ops.segment_sum, jnp.exp(flows - peak), gates))
    return Column(
        cells * gate, jnp.where(wins, metrics, -jnp.inf), jnp.where(wins, masses, -jnp.inf), parents
    )


def keep_best(column: Column, count: int) -> Column:
    """The `count` nodes of highest metric. Unused places repeat a node, with no probability."""
    spare = max(count - len(column.metrics), 0)
    # In float32 this is a selection, not a sort. Only near-ties at the cut can come out otherwise.
    gaps = jnp.pad(column.metrics - column.metrics.max(), (0, spare), constant_values=-jnp.inf)
    # Without the barrier, XLA no longer recognises it as one.
    chosen = lax.top_k(lax.stop_gradient(gaps).astype(jnp.float32), count)
    gaps, kept = lax.optimization_barrier(chosen)
    used = gaps > -jnp.inf
    states, metrics, masses, parents = (array[jnp.where(used, kept, kept[0])] for array in column)
    return Column(
        states, jnp.where(used, metrics, -jnp.inf), jnp.where(used, masses, -jnp.inf), parents
    )
