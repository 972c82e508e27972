"""The data beside y: `inputs`, which a model's functions get as u, and `times`, which give dt."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfilter.backend.staging import Staged, stage
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import checks, loops
from jaxfilter.core.pytree import Module, replace, static
from jaxfilter.core.types import Time

ARGUMENTS = {"u": "inputs", "dt": "times"}
# A time as a sum of two numbers, since one float32 cannot hold a clock's. NaN stands for none.
Instant = Float[Array, "2"]


class Covariates(Module):
    rows: dict[str, PyTree]  # u and dt, if they are given
    last: Instant | None
    is_single: bool = static(default=False)  # one time step's, with no axis for time

    @classmethod
    def read(
        cls, inputs: Any, times: Any, steps: int | None, dtype: Any, before: Instant | None = None
    ) -> "Covariates":
        """For so many `steps`, or with None for one. The first dt is from `before`, or else 0."""
        rows, last = {}, None
        if inputs is not None:
            rows["u"] = _read_inputs(inputs, steps, dtype)
        if times is not None:
            rows["dt"], last = _read_times(times, steps, dtype, before)
        return cls(rows, last, steps is None)

    def at(self, t: Time) -> dict[str, Any]:
        return self.rows if self.is_single else loops.at_step(loops.PerStep(self.rows), t)

    def over_time(self, function: Callable[..., Any], names: tuple[str, ...]) -> Any:
        def one(row: dict[str, Any]) -> Any:
            return function(**{name: row[name] for name in names})

        return one(self.rows) if self.is_single else jax.vmap(one)(self.rows)

    def followed_by(self, inputs: Any, times: Any, steps: int, dtype: Any) -> "Covariates":
        more = self.read(inputs, times, steps, dtype, self.last)
        ours, theirs = (
            [path for path, _ in jax.tree.leaves_with_path(x.rows)] for x in (self, more)
        )
        if ours != theirs:
            wanted = " and ".join(f"{ARGUMENTS[name]}=" for name in self.rows) or "none"
            raise ValueError(f"the forecast needs the same data beside y as the fit had: {wanted}")
        return replace(more, rows=jax.tree.map(lambda *x: jnp.concatenate(x), self.rows, more.rows))

    def wanted_by(self, name: str, function: Any, standard: int) -> tuple[str, ...]:
        """Which of u and dt to pass. Only parameters after the `standard` ones count."""
        further = further_parameters(function, standard)
        for key, is_required in further.items():
            if is_required and key not in self.rows:
                argument = "time" if self.is_single and key == "dt" else ARGUMENTS[key]
                raise TypeError(f"{name} has a parameter {key}, so the call needs {argument}=")
        names = tuple(key for key in further if key in self.rows)
        if "u" in names and not standard and not isinstance(function, Frozen):
            self._check_columns(name, function, names)
        return names

    def _check_columns(self, name: str, function: Any, names: tuple[str, ...]) -> None:
        """JAX would read the last entry in place of one past the end, where NumPy raises."""
        row = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._examples(names))
        with suppress(TypeError, AttributeError, ArithmeticError), np.errstate(all="ignore"):
            try:
                jax.eval_shape(lambda: function(**row))
            except IndexError as error:
                raise ValueError(f"{name} reads what a row of inputs lacks: {error}") from None

    def frozen(self, function: Any, names: tuple[str, ...], *examples: Any) -> "Frozen":
        staged = stage(lambda row, *x: function(*x, **row), self._examples(names), *examples)
        return Frozen(staged, names)

    def _examples(self, names: tuple[str, ...]) -> dict[str, Any]:
        def example(x: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(x.shape[not self.is_single :], x.dtype)

        return {name: jax.tree.map(example, self.rows[name]) for name in names}


class Frozen(Module):
    """A function of u or dt whose numbers are leaves, so that a fit can return it."""

    staged: Staged
    names: tuple[str, ...] = static()

    def __call__(self, *arguments: Any, **row: Any) -> Any:
        return self.staged(row, *arguments)


NOTHING = Covariates({}, None)


def further_parameters(function: Any, standard: int) -> dict[str, bool]:
    """Whether u and dt are required, for each that it takes."""
    if isinstance(function, Staged):
        return {}
    if isinstance(function, Frozen):
        return dict.fromkeys(function.names, True)
    try:
        listed = list(enumerate(inspect.signature(function).parameters.values()))
    except (TypeError, ValueError):
        return {}
    further = (p for at, p in listed if at >= standard or p.kind == p.KEYWORD_ONLY)
    return {p.name: p.default is p.empty for p in further if p.name in ARGUMENTS}


def _read_inputs(inputs: Any, steps: int | None, dtype: Any) -> PyTree:
    def is_array(node: Any) -> bool:
        return isinstance(node, list) and not any(np.ndim(x) for x in jax.tree.leaves(node))

    def read(path: Any, leaf: Any) -> Any:
        name = f"inputs{jax.tree_util.keystr(path)}"
        array = leaf if isinstance(leaf, jax.Array) else checks.real_array(name, leaf)
        if not is_traced(array) and np.asarray(leaf).dtype.kind in "biu":
            array = np.asarray(leaf)
        if steps is not None and array.shape[:1] != (steps,):
            raise ValueError(
                f"{name} must have {steps} rows, one for each time step with any forecast; "
                f"got shape {array.shape}"
            )
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map_with_path(read, inputs, is_leaf=is_array)


def _read_times(times: Any, steps: int | None, dtype: Any, before: Any) -> Any:
    name, shape = ("time", ()) if steps is None else ("times", (steps,))
    if not is_traced(times) and np.asarray(times).dtype.kind in "mMO":
        raise TypeError(
            f"{name} must be numbers, in the model's unit of time. For dates, pass something like "
            "(dates - dates[0]) / np.timedelta64(1, 'D')"
        )
    xp: Any = jnp if is_traced(times) else np
    is_single = (jnp.asarray(times) if xp is jnp else np.asarray(times)).dtype == np.float32
    times = jnp.asarray(times) if xp is jnp else np.asarray(times, float)
    if times.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, with any forecast; got {times.shape}")
    times = times.reshape(-1)
    high = times.astype(dtype)
    pairs = xp.stack([high, (times - high.astype(times.dtype)).astype(dtype)], 1)
    dt = xp.diff(times, prepend=times[:1]).astype(dtype)
    is_first: Any = np.arange(len(times)) == 0
    if before is not None:
        xp, before = (jnp, before) if is_traced((times, before)) else (np, np.asarray(before))
        first = xp.where(xp.isnan(before[0]), 0, (pairs[0] - before).sum())
        dt, is_first = xp.concatenate([first[None], dt[1:]]), is_first & xp.isnan(before[0])
    # Past 2²⁴ float32 skips whole numbers, so a short step may be all rounding.
    size = xp.abs(high)
    is_coarse = is_single & (size >= 2**24) & (dt < 1e-5 * size) & ~is_first
    if xp is np and is_coarse.any():
        raise ValueError(
            f"float32 cannot hold {name} this large; subtract the first, or pass integers"
        )
    if xp is np and (wrong := ~((dt >= 0) & np.isfinite(times))).any():
        place = "" if steps is None else f"; see times[{wrong.argmax()}]"
        raise ValueError(f"{name} must be finite and never decrease{place}")
    return xp.where((dt >= 0) & ~is_coarse, dt, np.nan).reshape(shape), pairs[-1]
