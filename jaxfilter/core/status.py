"""How a computation ended. A plain call raises; under `jit` or `vmap` the code is returned."""

import enum
import inspect
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxfilter.backend.tracing import is_traced


class Status(enum.IntEnum):
    """The values of `result.status`. Zero means success.

    Example:
        >>> jf.Status(0).message
        'no failure'
    """

    OK = 0
    INVALID_MODEL = 1
    INVALID_DATA = 2
    IMPOSSIBLE_OBSERVATION = 3
    NOT_FINITE = 4
    PRECISION_LOST = 5
    UNDETERMINED = 6
    PAST_LAST_ROW = 7
    NOT_CONVERGED = 8
    EXACT_FIT = 9
    TOO_FEW_ROWS = 10
    INVALID_START = 11
    NO_DENSITY = 12
    WEIGHTS_COLLAPSED = 13
    OUT_OF_BOUNDS = 14
    GRID_TOO_COARSE = 15
    NO_VARIANCE = 16
    COLLINEAR = 17
    OUTSIDE_WINDOW = 18
    DAMPED_DIFFUSE = 19
    IMPOVERISHED = 20
    NO_GRADIENT = 21
    NO_MODE = 22
    NOT_MIXED = 23
    DEGENERATE = 24

    @property
    def message(self) -> str:
        """What happened, in a sentence."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "no failure",
    Status.INVALID_MODEL: (
        "the model is invalid: a covariance is asymmetric or not positive semidefinite, a scale "
        "is not positive, or a stationary start was asked of a transition that has none, or its "
        "own is_valid says so, or times go back or are too large for float32"
    ),
    Status.INVALID_DATA: "y holds an infinite value; mark a missing value with NaN",
    Status.IMPOSSIBLE_OBSERVATION: "an observation has probability zero under the model",
    Status.NOT_FINITE: (
        "the recursion overflowed or produced NaN; check the model for explosive dynamics, "
        "invalid parameters and times that go back, and use float64"
    ),
    Status.PRECISION_LOST: (
        "rounding has spoilt the variances; use jf.Kalman(square_root=True) or float64"
    ),
    Status.UNDETERMINED: "the data leave a diffuse state undetermined, so it has no distribution",
    Status.PAST_LAST_ROW: (
        "the model reads past the last row of an array that varies in time, or past the end of u"
    ),
    Status.NOT_CONVERGED: (
        "the search stopped short of a maximum; try other starts or a larger max_steps, and check "
        "that the likelihood is bounded"
    ),
    Status.DAMPED_DIFFUSE: (
        "a parameter damps a diffuse state, and the likelihood gains -log |det F| from that alone, "
        "without bound; start the damped state stationary, with diffuse=False for it"
    ),
    Status.EXACT_FIT: (
        "a series is constant, or the model fits it without error, so the likelihood has no maximum"
    ),
    Status.TOO_FEW_ROWS: (
        "too few values are observed: each diffuse state and each free parameter needs one"
    ),
    Status.INVALID_START: "the likelihood or its gradient is not finite at the starting values",
    Status.NO_DENSITY: (
        "this method needs a transition density, but the noise does not enter invertibly; pass "
        "transition_log_prob, or use jf.Particle with smoother='fixed_lag' or 'paths'"
    ),
    Status.NO_VARIANCE: (
        "this method needs every noise to have a variance, and one has none, as with Cauchy noise; "
        "use jf.Particle, jf.Grid or jf.RaoBlackwell"
    ),
    Status.COLLINEAR: (
        "one series is a linear function of the others, so the likelihood has no maximum; leave "
        "it out"
    ),
    Status.OUTSIDE_WINDOW: "an update was to a row further from the end than the window reaches",
    Status.WEIGHTS_COLLAPSED: (
        "at some time, fewer than 2 particles held all the weight, so the estimates are "
        "unreliable; use more particles, resampling or a proposal, or allow for outliers"
    ),
    Status.IMPOVERISHED: (
        "the particles of a state with no noise have collapsed to a few values, so its estimate "
        "and deviation are unreliable; use jf.Extended or jf.Ensemble, or jf.RaoBlackwell for a "
        "linear model, or make it a parameter of jf.fit"
    ),
    Status.NO_GRADIENT: (
        "a parameter changes the likelihood only by jumps, which the gradient cannot see; hold it "
        "with jf.fixed and compare values, or give the transition as a distribution"
    ),
    Status.NO_MODE: (
        "the signal has no most likely value, as when every count of the series, of one season or "
        "under one regressor is 0; leave that part out, use fewer harmonics, or give a proper prior"
    ),
    Status.DEGENERATE: (
        "every search ended with a variance of 0, where the likelihood has no bound, as when "
        "values repeat; use fewer regimes, or a variance that does not switch"
    ),
    Status.NOT_MIXED: "the chains have not explored the posterior well enough; see its warnings",
    Status.OUT_OF_BOUNDS: (
        "at some time, part of the posterior lies outside the grid, or too far in the tail of "
        "the prediction to compute; widen the bounds, or allow for outliers in the model"
    ),
    Status.GRID_TOO_COARSE: (
        "a posterior or a typical step is narrower than a cell; use more cells or narrower bounds"
    ),
}
# These come with a result. A plain call warns of them, and does not raise.
WARNINGS = (
    Status.NOT_CONVERGED,
    Status.NOT_MIXED,
    Status.DAMPED_DIFFUSE,
    Status.WEIGHTS_COLLAPSED,
    Status.IMPOVERISHED,
    Status.OUT_OF_BOUNDS,
    Status.GRID_TOO_COARSE,
)


class NumericalError(ArithmeticError):
    """A computation failed. `status` says how.

    Args:
        status: A `jf.Status`.

    Example:
        >>> jf.NumericalError(jf.Status.NOT_FINITE).status.name
        'NOT_FINITE'
    """

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return self.status.message


class ConvergenceWarning(UserWarning):
    """A result was returned, but it should not be trusted without a look.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jf.ConvergenceWarning):
        ...     pass  # such a result now raises
    """


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, ""]:
    """The status of the first `(failed, status)` pair that failed, or OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


def first_of(*statuses: ArrayLike) -> Int[Array, ""]:
    """The first of these that is not OK."""
    return first_failure(*((status != Status.OK, status) for status in statuses))


def first_among(statuses: Int[Array, "..."]) -> Int[Array, ""]:
    """The first failure in an array of statuses, or else its first warning."""
    if not statuses.ndim:
        return statuses
    rank = (statuses != Status.OK) * (2 - jnp.isin(statuses, np.array(WARNINGS)))
    return statuses.ravel()[jnp.argmax(rank)]


def known_status(status: Int[Array, ""]) -> Status:
    """The status if it can be read now. While tracing it cannot, and counts as OK."""
    return Status.OK if is_traced(status) else Status(int(np.asarray(status)))


def raise_on_failure(status: Int[Array, ""], detail: str = "") -> None:
    """Raise, or warn if there is a result all the same."""
    if (known := known_status(status)) in WARNINGS:
        warn(known.message + detail, ConvergenceWarning)
    elif known:
        raise NumericalError(known)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn(message, category, stacklevel=_frames_to_the_user())


def has_result(status: ArrayLike) -> Bool[Array, ""]:
    return jnp.any(jnp.asarray(status) == jnp.array([Status.OK, *WARNINGS]))


def _frames_to_the_user() -> int:
    frame, count = inspect.currentframe(), 0
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxfilter."):
        frame, count = frame.f_back, count + 1
    return count
