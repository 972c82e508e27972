"""`jf.Sequences`: recordings of unequal length, which share one model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import checks
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import Labels
from jaxfilter.core.pytree import Module, internal, static
from jaxfilter.core.types import Data, Key

MOST_SEQUENCES = 10**6


class Sequences(Module):
    """Independent sequences, to pass as the `y` of a verb, `jf.fit` or `jf.posterior`.

    `jf.log_likelihood` gives their sum, and the other verbs a list with an entry for each.

    Args:
        ys: A list of (T,) or (T, n) arrays or tables, whose T may differ. Or one (N, T, n) array.
        inputs, times: A list with those of each sequence, as for `jf.filter`.

    Example:
        >>> data = jf.Sequences([[1.0, 2.0, 4.0], [3.0, 1.0]])
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> [result.mean.shape for result in jf.filter(model, data)]
        [(3, 1), (2, 1)]
    """

    y: Float[Array, "N T n"]  # NaN after each end
    covariates: Covariates  # with a first axis for the sequence, and each last row repeated
    lengths: tuple[int, ...] = static()
    labels: tuple[Labels, ...] = internal(default=(), init=False, role="transient")

    def __init__(self, ys: Any, *, inputs: Any = None, times: Any = None) -> None:
        given = _listed("ys", ys)
        checks.whole_number("the number of sequences", len(given), most=MOST_SEQUENCES)
        beside = [for_each(n, x, len(given)) for n, x in (("inputs", inputs), ("times", times))]
        arrays = [_of_sequence(at, checks.observations, y) for at, y in enumerate(given)]
        if len(widths := {y.shape[1] for y in arrays}) > 1:
            raise ValueError(f"all sequences need the same columns; got {sorted(widths)} of them")
        labels = tuple(map(Labels.in_row_order, given, beside[0]))
        for name, tables in (("columns", given), ("columns of inputs", beside[0])):
            if len(names := {Labels.of(table).series for table in tables} - {()}) > 1:
                raise ValueError(
                    f"all sequences need the same {name}, in order; got {sorted(names)}"
                )
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*{y.dtype for y in arrays}))
        rows = max(map(len, arrays))
        each = [
            _of_sequence(at, Covariates.read, u, t, len(y), dtype)
            for at, (y, u, t) in enumerate(zip(arrays, *beside, strict=True))
        ]
        xp: Any = jnp if is_traced((arrays, each)) else np

        def stacked(*parts: Any, **filling: Any) -> Any:
            widths = ([(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1) for x in parts)
            return xp.stack([xp.pad(*pair, **filling) for pair in zip(parts, widths, strict=True)])

        try:
            further = jax.tree.map(lambda *x: stacked(*x, mode="edge"), *(x.rows for x in each))
            last = jax.tree.map(lambda *x: xp.stack(x), *(x.last for x in each))
        except (TypeError, ValueError):
            raise ValueError("all sequences need inputs and times of the same form") from None
        self._set(
            y=stacked(*arrays, constant_values=np.nan).astype(dtype),
            covariates=Covariates(further, last),
            lengths=tuple(map(len, arrays)),
            labels=labels,
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return f"Sequences({len(self):,} of {min(self.lengths):,} to {max(self.lengths):,} rows)"


def part_of(
    y: Float[Array, "N T n"], covariates: Covariates, lengths: tuple[int, ...], at: int
) -> tuple[Data, Covariates]:
    """One sequence, without its padding."""

    def part(array: Any, rows: int | None = lengths[at]) -> Any:
        return (array if is_traced(array) else np.asarray(array))[at, :rows]

    last = None if covariates.last is None else part(covariates.last, None)
    return part(y), Covariates(jax.tree.map(part, covariates.rows), last)


def over_sequences(
    function: Callable[[Data, Covariates, Key], Any], y: Array, covariates: Covariates, key: Key
) -> Any:
    """`function` of each padded sequence, with a key of its own."""
    return jax.vmap(function)(y, covariates, None if key is None else jax.random.split(key, len(y)))


def for_each(name: str, value: Any, count: int) -> list[Any]:
    parts = [None] * count if value is None else _listed(name, value)
    if len(parts) != count:
        raise ValueError(
            f"{name} needs an entry for each of {count:,} sequences; got {len(parts):,}"
        )
    return parts


def _listed(name: str, value: Any) -> list[Any]:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim > 1:
        return list(value if is_traced(value) else np.asanyarray(value))
    if not isinstance(value, list | tuple):
        raise TypeError(
            f"{name} must be a list with an entry for each sequence; got {type(value).__name__}"
        )
    return list(value)


def _of_sequence(at: int, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (TypeError, ValueError) as error:
        raise type(error)(f"in sequence {at}, {error}") from None
