"""Independent linear models side by side, with their observations added. NumPy stays NumPy."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.diagonal import dense
from jaxfilter.core.pytree import cast
from jaxfilter.models.linear import LinearGaussian, initial_moments, knowing, zeros_of


def joined(blocks: list[LinearGaussian], noise_var: Float[Array, ""]) -> LinearGaussian:
    def of(arrays: Any, axes: int = 2) -> Any:
        def converted(x: Any) -> Any:
            dtype = noise_var.dtype
            return (
                cast(x, jax.dtypes.canonicalize_dtype(dtype))
                if is_traced(x)
                else np.asarray(x, dtype)
            )

        return block_diagonal([converted(dense(x)) for x in arrays], axes)

    def pattern(name: str, blocks: list[LinearGaussian]) -> Any:
        return block_diagonal([getattr(zeros_of(block), name).mask for block in blocks])

    noisy = [block for block in blocks if loading_of(block).size]
    G = of(map(loading_of, blocks))
    means, covs = zip(*map(initial_moments, blocks), strict=True)
    offsets = [block.transition_offset for block in blocks]
    filled = [0 * m if c is None else c for c, m in zip(offsets, means, strict=True)]
    model = LinearGaussian(
        transition=of(block.transition for block in blocks),
        transition_cov=of(block.transition_cov for block in noisy or blocks[:1]),
        noise_loading=G
        if noisy
        else np.zeros((len(G), blocks[0].transition_cov.shape[-1]), G.dtype),
        observation=of((block.observation for block in blocks), 1),
        observation_cov=sum((of([b.observation_cov]) for b in blocks), noise_var),
        transition_offset=of(filled, 1) if jax.tree.leaves(offsets) else None,
        initial_mean=of(means, 1) if is_traced(means) or any(map(np.any, means)) else None,
        initial_cov=of(covs),
        diffuse=np.concatenate([block.diffuse for block in blocks]),
    )
    Q = pattern("transition_cov", noisy or blocks[:1])
    return knowing(model, transition=pattern("transition", blocks), transition_cov=Q)


def loading_of(block: LinearGaussian) -> Any:
    """G, with no columns if it is plainly 0."""
    G = np.eye(block.state_size) if block.noise_loading is None else dense(block.noise_loading)
    return G if is_traced(G) or np.any(G) else np.zeros((block.state_size, 0))


def block_diagonal(arrays: list[Any], axes: int = 2) -> Any:
    return functools.reduce(operator.add, placed(arrays, axes))


def placed(arrays: list[Any], axes: int = 1) -> list[Any]:
    """Each padded with zeros to its own place along the last `axes`, so that they can be added."""
    sizes = np.array([x.shape[-axes:] for x in arrays])
    widths = np.stack([sizes.cumsum(0) - sizes, sizes.sum(0) - sizes.cumsum(0)], -1).tolist()
    return [
        (jnp if is_traced(x) else np).pad(x, [[0, 0]] * (x.ndim - axes) + width)
        for x, width in zip(arrays, widths, strict=True)
    ]
