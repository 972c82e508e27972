"""Checks of what users pass. Each error names the argument, what it got and what it needs."""

import difflib
import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.labels import as_table


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def real_array(name: str, value: Any) -> Any:
    """`value` as a floating array. Host data stay on the host, as a copy that cannot change."""
    try:
        if isinstance(value, jax.Array):
            array: Any = value
        elif isinstance(value, list | tuple) and is_traced(value):
            array = jnp.asarray(value)
        else:
            array = host_array(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "biu":
        return array.astype(default_float())
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers; got {array.dtype}")
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def host_array(value: Any) -> np.ndarray:
    """A copy, with NaN for what is masked or marked as missing."""
    if value is None:
        raise TypeError("got None")
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)
    array = np.array(value := as_table(value))
    if array.dtype != object:
        return array
    if hasattr(value, "to_numpy"):  # a table with nullable columns
        return value.to_numpy(dtype=float, na_value=np.nan)
    return array.astype(float)


def observations(y: Any, size: int | None = None) -> Float[Array, "T n"]:
    """`y` as a matrix with one row per time. `size` is the number of columns the model needs."""
    y = real_array("y", y)
    if y.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (T,) or (T, n); got {y.shape}. For many series use jf.batch"
        )
    if y.size == 0:
        raise ValueError(f"y is empty: got shape {y.shape}, and it needs at least one row")
    columns = 1 if y.ndim == 1 else y.shape[1]
    if size is not None and columns != size:
        hint = "; it looks transposed" if y.ndim == 2 and len(y) == size else ""
        raise ValueError(f"y must have shape (T, {size}) for this model; got {y.shape}{hint}")
    refuse_infinite("y", y)
    return y.reshape(len(y), columns)


def row(name: str, value: Any, size: int) -> Float[Array, " size"]:
    """One observation of a stream, as a vector."""
    array = real_array(name, value)
    if array.shape != (size,) and (array.shape, size) != ((), 1):
        raise ValueError(f"{name} must have shape ({size},); got {array.shape}")
    refuse_infinite(name, array)
    return array.reshape(size)


def refuse_infinite(name: str, y: Any) -> None:
    if not is_traced(y) and (infinite := np.isinf(np.asarray(y))).any():
        place = [int(index) for index in np.argwhere(infinite)[0]]
        raise ValueError(f"{name}{place} is infinite; mark a missing value with NaN")


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as a Python integer within limits. Such numbers set shapes, so cannot be traced."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number that is known before tracing; got {value!r}"
        ) from None
    if number < least or (most is not None and number > most):
        limits = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {limits}; got {number:,}")
    return number


def number(name: str, value: Any, positive: bool = False) -> Float[Array, ""]:
    """One finite number, which may be traced."""
    array = real_array(name, value)
    if array.shape or not (
        is_traced(array) or (np.isfinite(array) and (array > 0 or not positive))
    ):
        raise ValueError(
            f"{name} must be one {'positive' if positive else 'finite'} number; got {value}"
        )
    return array


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(
            f"{name} must be one of {listed}; got {value!r}{suggestion(str(value), options)}"
        )
    return value


def suggestion(word: str, options: Collection[str]) -> str:
    """The end of a message that proposes the nearest option, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(options), n=1)
    return f". Did you mean {nearest[0]!r}?" if nearest else ""


def random_key(key: Any, needed_by: str) -> PRNGKeyArray:
    """`key` as a typed JAX key. Raw `PRNGKey` arrays are accepted too."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    got = f"an array of shape {key.shape}" if dtype is not None else repr(key)
    raise TypeError(f"{needed_by} needs one random key, such as key=jax.random.key(0); got {got}")


def probabilities(name: str, levels: Any) -> tuple[float, ...]:
    values = np.atleast_1d(np.asarray(levels, float))
    if values.ndim != 1 or not np.all((values > 0) & (values < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {levels!r}")
    return tuple(values.tolist())
