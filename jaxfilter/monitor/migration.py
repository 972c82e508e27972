"""The belief of a monitor that was saved in format 1, which had other candidates and windows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.monitor import constants as c
from jaxfilter.monitor.filters import Dynamics, Filters
from jaxfilter.monitor.robust import Belief, Run
from jaxfilter.monitor.tuning import CANDIDATES, spectra
from jaxfilter.monitor.warm_up import Recent, Units
from jaxfilter.monitor.watch import Watch

_CANDIDATES = np.array(
    [(1, (1 - discount) ** 2 / discount, 0, 0, 0.5) for discount in (0.99, 0.95, 0.9, 0.8, 0.6)]
    + [(1, 0.98**2 / 0.02, 500, 0, 0.5)]
    + [(0.05, 0.01, 0, 1, persistence) for persistence in (0.5, 0.75, 0.9)]
    + [(1, 0.01, 0, 1, 0.8)]
).T
_CANDIDATES[:4] /= np.array([1, 0.5, 0.5, 0.6]) @ _CANDIDATES[:4]
_WEIGHT_MEMORY, _WINDOW = 200, 32
# Its kinds of change, and their hazards, that stand for today's.
_KINDS, _HAZARDS = np.array([0, 1, 1, 2]), np.array([4, 4, 4, 2])


def from_format_1(saved: dict[str, Any]) -> Belief:
    """`saved` holds the arrays by that format's names."""

    def group(prefix: str, names: Any) -> list[Any]:
        return [saved[prefix + name] for name in names]

    recent, rows = Recent(*group("recent.", Recent._fields)), saved["rows"]
    is_flat = (recent.resolution == 0) & (recent.seen > 0)
    run = Run.of(recent.values[-1], rows)._replace(
        length=jnp.int32(min(rows, c.WINDOW) if is_flat else 1)
    )
    recent = recent._replace(seen=jnp.where(is_flat, 1, recent.seen))

    # Whittle's likelihood says how each candidate would have done on the likeliest one's data.
    scales, logs, freedom = group("watch.tuning.", ("scales", "log_weights", "rows"))
    scale = max(
        scales[logs.argmax()], c.FLOOR * (recent.resolution / saved["units.size"]) ** 2, 1e-14
    )
    scales = scale * (spectra(_CANDIDATES[:, [logs.argmax()]]) / spectra(CANDIDATES)).mean(0)
    weights = min(rows, _WEIGHT_MEMORY) / 2 * np.log(scales.min() / scales)
    learnt, share = jnp.asarray([scales, weights]), jax.nn.softmax(logs)
    old = Filters(*group("watch.tuning.filters.", Filters._fields[:4]), *[None] * 3)  # type: ignore[call-arg, arg-type]
    tuning, changes, _ = Watch.at(old.merged(share), learnt, jnp.asarray(freedom), rows)
    wild = {name: 0 * learnt[0] + share @ getattr(old, name) for name in ("outlier", "wildness")}
    tuning = tuning._replace(filters=tuning.filters._replace(**wild))

    # Its filters came in threes, from the newest to the oldest.
    ages, kinds = np.asarray(changes.ages), np.repeat(np.arange(len(_KINDS)), c.WINDOW)
    slots = np.minimum(ages, _WINDOW) - 1
    *variances, persistence = group("watch.changes.dynamics.", Dynamics._fields[:5])
    ones, dynamics = (
        np.ones_like(persistence),
        (*np.array(variances) / scales.min(), persistence, 0 * persistence),
    )
    moments = group("watch.changes.filters.", Filters._fields[:4])
    filters = Filters(*moments, ones * scales.min(), ones * freedom, Dynamics(*dynamics))  # type: ignore[call-arg]
    filters, odds = jax.tree.map(
        lambda x: x[..., 3 * slots + _KINDS[kinds]], (filters, saved["watch.changes.odds"])
    )
    hazards = (c.STRIDES * c.HAZARDS / _HAZARDS)[kinds]
    changes = changes._replace(
        filters=filters,
        odds=odds * hazards * (ages <= _WINDOW),
        began=saved["watch.changes.outsets.row"][slots],
        burst=saved["watch.changes.burst"],
    )
    units, watch = Units(*group("units.", Units._fields)), Watch(tuning, changes, jnp.array(False))
    return Belief(saved["idle"], run, recent, saved["level"], units, watch)
