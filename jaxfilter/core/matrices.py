"""Reading the arrays of a linear model: their shapes, their validity and their known zeros."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxfilter.backend.tracing import came_from_diag, is_traced
from jaxfilter.core.checks import real_array
from jaxfilter.core.diagonal import Diagonal


class Pattern(NamedTuple):
    """Which entries of a matrix may be non-zero at some time. It can be hashed."""

    shape: tuple[int, ...]
    bits: bytes

    @classmethod
    def of(cls, value: Any, shape: tuple[int, ...]) -> "Pattern":
        return cls(shape, _may_be_nonzero(value).reshape(-1, *shape).any(0).tobytes())

    @property
    def mask(self) -> Bool[np.ndarray, "rows columns"]:
        return np.frombuffer(self.bits, bool).reshape(self.shape).copy()

    @property
    def is_diagonal(self) -> bool:
        """For a covariance, whose variances all count as non-zero."""
        return self.bits.count(1) == self.shape[0]


def _may_be_nonzero(value: Any) -> Bool[np.ndarray, "..."]:
    if isinstance(value, Diagonal) or came_from_diag(value):
        return np.eye(value.shape[-1], dtype=bool)
    if not is_traced(value):
        return np.asarray(value) != 0
    if isinstance(value, list | tuple):  # literal zeros beside traced parameters
        return np.array([_may_be_nonzero(item) for item in value])
    return np.ones(value.shape, bool)


def matrix(name: str, value: Any) -> Any:
    return value if isinstance(value, Diagonal) else real_array(name, value)


def shaped(name: str, value: Any, shape: tuple[int, ...], why: str, varying: bool = True) -> Any:
    """`value` with `shape`, or with one more leading axis for time. Nothing is broadcast."""
    array = matrix(name, value)
    got = array.shape
    if all(size == 1 for size in shape) and array.ndim <= 1:
        array = array.reshape(shape if array.size == 1 else (-1, *shape))
    fits = array.shape == shape or (varying and array.shape[1:] == shape and len(array) > 0)
    if not fits:
        over_time = f", or {('T', *shape)} to vary in time".replace("'", "") if varying else ""
        raise ValueError(f"{name} must have shape {shape}{over_time}, {why}; got {got}")
    if not is_traced(array) and not np.isfinite(*jax.tree.leaves(array)).all():
        hint = "; use diffuse= for states with no prior" if name == "initial_cov" else ""
        raise ValueError(f"{name} must be finite; it holds NaN or inf{hint}")
    return array


def covariance(name: str, value: Any, size: int, why: str, varying: bool = True) -> Any:
    """As `shaped`, for a matrix that must be symmetric and positive semidefinite."""
    array = shaped(name, value, (size, size), why, varying)
    if is_traced(array):
        return array
    cov = np.asarray(*jax.tree.leaves(array))
    variances = cov if isinstance(array, Diagonal) else np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise ValueError(f"{name} must not have a negative variance; got {variances.min():g}")
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return array
    slack = np.finfo(cov.dtype).eps ** 0.5
    scale = np.sqrt(variances)
    bound = scale[..., :, None] * scale[..., None, :]
    if (np.abs(cov - cov.mT) > slack * bound).any():
        raise ValueError(
            f"{name} must be symmetric; it differs from its transpose by "
            f"{np.abs(cov - cov.mT).max():g}"
        )
    correlation = cov / np.where(bound > 0, bound, 1)
    if (np.abs(cov) > (1 + slack) * bound).any() or np.linalg.eigvalsh(correlation).min() < -slack:
        raise ValueError(
            f"{name} must be positive semidefinite; its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(cov).min():g}"
        )
    return array


def diffuse_mask(diffuse: Any, states: int) -> tuple[bool, ...]:
    if is_traced(diffuse):
        raise TypeError("diffuse must be known before tracing; pass a list or a NumPy array")
    mask = np.asarray(False if diffuse is None else diffuse)
    if mask.dtype != bool or mask.shape not in ((), (states,)):
        raise ValueError(
            f"diffuse must be True, False or {states} booleans, one for each state; "
            f"got {mask.dtype} of shape {mask.shape}"
        )
    return tuple(np.broadcast_to(mask, states).tolist())
