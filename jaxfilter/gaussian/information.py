"""What the observations say of δ, the part of x₀ whose prior is wide or diffuse.

Given δ, an innovation is e + E δ, so δ is found by weighted least squares (de Jong 1991). Its
information matrix is held as Uᵀ D U, and updated by Givens rotations without square roots
(Gentleman 1973). A diffuse δ starts with information ε, which stays a symbol as it tends to 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend import series
from jaxfilter.backend.tracing import full_precision
from jaxfilter.backend.variants import with_variant
from jaxfilter.core import linalg, loops
from jaxfilter.core.loops import PerStep, each
from jaxfilter.gaussian.recursions import Errors


class Information(NamedTuple):
    """U δ = z + noise of precision D. U has a unit diagonal, which is not stored."""

    U: Float[Array, "c c"]
    z: Float[Array, " c"]
    D: Float[Array, " c"]
    diffuse: Bool[Array, " c"]  # the entries of D that are multiples of ε
    sizes: Float[Array, " c"]  # the largest E² / S of each column, which sets its rounding

    @classmethod
    def prior(cls, diffuse: Bool[np.ndarray, " c"], dtype: Any) -> "Information":
        zeros = jnp.zeros(len(diffuse), dtype)
        return cls(
            jnp.zeros((len(diffuse),) * 2, dtype), zeros, zeros + 1, jnp.asarray(diffuse), zeros
        )


class Posterior(NamedTuple):
    """δ = mean + root N(0, I) + unknown N(0, ∞ I)."""

    mean: Float[Array, "c 1"]
    root: Float[Array, "c c"]
    unknown: Float[Array, "c c"]
    sizes: Float[Array, " c"]


class Innovations(NamedTuple):
    """v and 1 / S. One that is `spent` on a diffuse δ has the coefficient of 1 / ε for its S."""

    error: Float[Array, "..."]
    precision: Float[Array, "..."]
    spent: Bool[Array, "..."]

    @classmethod
    def plain(cls, error: Float[Array, "... 1"], precision: Float[Array, "..."]) -> "Innovations":
        return cls(error[..., 0], precision, jnp.zeros(precision.shape, bool))


class Sums(NamedTuple):
    """What a likelihood is made of. Every observation has its 2π in `log_determinant`."""

    innovations: Float[Array, "..."]  # how many are not spent
    log_determinant: Float[Array, "..."]
    squares: Float[Array, "..."]

    @classmethod
    def of(cls, innovations: Innovations, axis: Any = None) -> "Sums":
        error, precision, spent = innovations
        used, log = precision != 0, series.log if error.dtype.itemsize == 8 else jnp.log
        logs = np.log(2 * np.pi).item() - log(jnp.where(used, precision, 1))
        squares = jnp.where(used & ~spent, error * precision * error, 0)
        terms = (used & ~spent).astype(error.dtype), jnp.where(used, logs, 0), squares
        return cls(*(term.sum(axis) for term in terms))

    def plus(self, other: "Sums", sign: int = 1) -> "Sums":
        return Sums(*(a + sign * b for a, b in zip(self, other, strict=True)))

    def scale(self, concentrate: bool = True) -> Float[Array, "..."]:
        """The σ² that multiplies every covariance: 1, or the one that maximises the likelihood."""
        if not concentrate:
            return jnp.ones_like(self.innovations)
        return jnp.where(self.innovations > 0, self.squares / jnp.maximum(self.innovations, 1), 1)

    def log_likelihood(self, concentrate: bool = False) -> Float[Array, "..."]:
        if not concentrate:
            return -(self.log_determinant + self.squares) / 2
        scale = self.scale()
        return (
            -(self.log_determinant + self.innovations * jnp.log(scale) + self.squares / scale) / 2
        )


def absorb(
    information: Information, errors: Errors, precisions: Float[Array, " n"]
) -> tuple[Information, Innovations]:
    """Take in n innovations given δ. Returns them as they are when δ is not given."""
    return each(_absorb_one, information, (*errors, precisions))


def _absorb_one(information: Information, row: Any) -> tuple[Information, Innovations]:
    error, loading, precision = row
    U, z, D, diffuse, sizes = information
    index, tolerance = jnp.arange(len(z), dtype=jnp.uint32), 2 * linalg.epsilon(z) ** 0.75
    sizes = jnp.maximum(sizes, lax.stop_gradient(loading * precision * loading))

    def rotate(left: Any, pivot: Any) -> tuple[Any, Any]:
        (x, terms, v, w, spent), (j, U_j, z_j, D_j, is_diffuse) = left, pivot
        x_j = lax.dynamic_index_in_dim(x, j, keepdims=False)
        rounding = tolerance**2 * lax.dynamic_index_in_dim(terms, j, keepdims=False)
        x_j = jnp.where(is_diffuse & (x_j * precision * x_j <= rounding), 0, x_j)
        # Of two weights, one that is a multiple of ε vanishes beside one that is not.
        pull = jnp.where(spent & ~is_diffuse, 0, w * x_j)
        pins = is_diffuse & ~spent & (pull * x_j > 0)
        kept = jnp.where(pins, 0, D_j)
        total = kept + pull * x_j
        inverse = 1 / total
        cosine, sine = kept * inverse, pull * inverse

        def blend(old: Array, new: Array, rest: Array) -> Array:
            """A small change is added, so that thousands of them do not drift."""
            return jnp.where(cosine > 0.5, old + sine * rest, cosine * old + sine * new)

        x_rest, v_rest = x - x_j * U_j, v - x_j * z_j
        terms += lax.stop_gradient((x_j * U_j) ** 2 * precision)
        left = x_rest, terms, v_rest, w * (D_j * inverse), spent | pins
        U_j = jnp.where(index > j, blend(U_j, x, x_rest), 0)
        return left, (U_j, blend(z_j, v, v_rest), total, is_diffuse & ~pins)

    first = -loading, sizes, error[0], precision, jnp.array(False)
    (_, _, *innovation), (U, z, D, diffuse) = each(rotate, first, (index, U, z, D, diffuse))
    return Information(U, z, D, diffuse, sizes), Innovations(*innovation)


def posterior(information: Information) -> Posterior:
    U, z, D, diffuse, sizes = information
    index = jnp.arange(len(z), dtype=jnp.uint32)

    def substitute(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        j, U_j = row
        return jnp.where((index == j)[:, None], (index == j) - U_j @ inverse, inverse), None

    inverse = each(substitute, jnp.zeros_like(U), (index, U), reverse=True)[0]
    root = inverse * lax.rsqrt(D)
    finite, unknown = root * ~diffuse, lax.stop_gradient(root * diffuse)

    def determined(x: Array) -> Array:
        """In the limit, δ keeps its prior mean in the directions that nothing has seen."""
        return x - unknown @ (unknown.T @ x)

    return Posterior(determined(inverse @ z[:, None]), determined(finite), unknown, sizes)


def least_squares(
    diffuse: tuple[bool, ...], errors: Errors, precisions: Float[Array, "T n"], tall: bool = False
) -> tuple[Posterior, Sums]:
    """δ given all the innovations, and the likelihood with δ integrated out.

    With `tall`, one QR first reduces the rows, which suits a batch that shares E, or a GPU.
    """
    return _least_squares(diffuse, tall, *(lax.collapse(x, 0, 2) for x in (*errors, precisions)))


def _solve(
    diffuse: tuple[bool, ...], tall: bool, e: Float[Array, "m 1"], E: Float[Array, "m c"], w: Array
) -> tuple[Posterior, Sums]:
    if tall:
        triangle, seen, left = linalg.triangularised(E.T * jnp.sqrt(w), e.T * jnp.sqrt(w))
        found, few = _solve(diffuse, False, seen, triangle, jnp.ones(len(seen), w.dtype))
        rest = Sums.of(Innovations.plain(e, w))._replace(squares=(left**2).sum())
        twice = Sums(*len(seen) * jnp.array([1, np.log(2 * np.pi), 0], w.dtype))
        return found, rest.plus(few).plus(twice, -1)
    prior = Information.prior(np.array(diffuse), w.dtype)
    last, innovations = loops.scan(
        lambda a, row, _: _absorb_one(a, row), prior, PerStep((e, E, w)), len(w)
    )
    return posterior(last), Sums.of(innovations)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _least_squares(diffuse: tuple[bool, ...], tall: bool, *arrays: Array) -> tuple[Posterior, Sums]:
    in_turn, at_once = (functools.partial(_solve, diffuse, flag) for flag in (False, True))
    return at_once(*arrays) if tall else with_variant(in_turn, at_once, *arrays)


@_least_squares.defjvp
@full_precision
def _least_squares_jvp(diffuse: Any, tall: bool, primals: Any, tangents: Any) -> Any:
    """From the normal equations, in coordinates where δ is standard normal.

    The rotations' own derivative is lost at a pivot of 0, and is noisy near one.
    """
    (e, E, w), (e_dot, E_dot, w_dot) = primals, tangents
    found, sums = _least_squares(diffuse, tall, e, E, w)
    mean, root = found.mean, found.root
    left, left_dot = e + E @ mean, e_dot + E_dot @ mean
    white, white_dot = E @ root, E_dot @ root
    w, w_dot = w[:, None], w_dot[:, None]
    half = white.T @ (w * white_dot + w_dot * white / 2)
    pull = white.T @ (w * left_dot + w_dot * left) + white_dot.T @ (w * left)
    zeros = jnp.zeros_like(root), jnp.zeros_like(found.sizes)
    return (found, sums), (
        Posterior(-root @ pull, -root @ (half + half.T) / 2, *zeros),
        Sums(
            jnp.zeros_like(sums.innovations),
            2 * linalg.diagonal(half).sum() - (w_dot * linalg.reciprocal(w, w != 0)).sum(),
            (left * (2 * w * left_dot + w_dot * left)).sum(),
        ),
    )


def with_unknown(
    cov: Float[Array, "k k"] | Float[Array, " k"],
    columns: Float[Array, "k c"],
    variances: Float[Array, " k"],
    found: Posterior,
) -> Array:
    """`cov`, or its diagonal, made infinite where `columns` load on a δ that is undetermined.

    `variances` are the filter's given δ. They bound the rounding that its gains put in `columns`.
    """
    columns, variances, unknown = lax.stop_gradient((columns, variances, found.unknown))
    terms = jnp.abs(columns) + linalg.root(variances)[:, None] * jnp.sqrt(found.sizes)
    loading = linalg.flush(columns @ unknown, terms @ jnp.abs(unknown))
    if cov.ndim == 1:
        return jnp.where((loading == 0).all(1), cov, jnp.inf)
    direction = linalg.flushed_product(loading, loading.T)
    return jnp.where(direction == 0, cov, jnp.where(direction > 0, jnp.inf, -jnp.inf))
