"""The linear Gaussian model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import linalg
from jaxfilter.core.checks import one_of
from jaxfilter.core.diagonal import Diagonal, dense
from jaxfilter.core.linalg import stationary_moments
from jaxfilter.core.loops import PerStep
from jaxfilter.core.matrices import Pattern, covariance, diffuse_mask, matrix, shaped
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import cast, internal, replace, static
from jaxfilter.core.results import Simulation
from jaxfilter.gaussian import simulation
from jaxfilter.gaussian.system import System, as_covariance, loaded, variances
from jaxfilter.models.as_state_space import linear_state_space
from jaxfilter.models.driven import Driven
from jaxfilter.models.state_space import StateSpace

# The number of axes of each array that may vary in time, when it does not.
_AXES = {
    "transition": 2,
    "transition_cov": 2,
    "observation": 2,
    "observation_cov": 2,
    "noise_loading": 2,
    "transition_offset": 1,
    "observation_offset": 1,
}


class Zeros(NamedTuple):
    transition: Pattern
    transition_cov: Pattern
    observation_cov: Pattern


class LinearGaussian(Model):
    """x[t] = F x[t-1] + c + G v,  v ~ N(0, Q);    y[t] = H x[t] + d + w,  w ~ N(0, R).

    The prior is on x₀, which comes before y[0]. An array with one more leading axis
    varies in time, and its row t is used on the way to y[t]. Q, R and P₀ may be singular.
    Any square matrix may be a `jf.Diagonal`. An array that may vary in time may also be a function
    of `u`, one time step's `inputs`, or of `dt`, the time since the step before, or of both.

    Args:
        transition: F, (d, d).
        transition_cov: Q, (k, k), where k = d unless there is a `noise_loading`.
        observation: H, (n, d), or (d,) for one observed series.
        observation_cov: R, (n, n).
        initial_mean: (d,). By default zero, or the stationary mean.
        initial_cov: (d, d), or "stationary" to solve for the states that are not diffuse, from
            the first F, c, G and Q. It may be left out if every state is diffuse.
        noise_loading: G, (d, k).
        transition_offset: c, (d,).
        observation_offset: d, (n,).
        diffuse: True, or one boolean for each state: those of x₀ with no prior knowledge.

    Example:
        >>> level = jf.LinearGaussian(
        ...     transition=1, transition_cov=0.1, observation=1, observation_cov=1, diffuse=True
        ... )
        >>> level.replace(observation_cov=2).state_size
        1
    """

    transition: Float[Array, "*T d d"]
    transition_cov: Float[Array, "*T k k"]
    observation: Float[Array, "*T n d"]
    observation_cov: Float[Array, "*T n n"]
    initial_mean: Float[Array, " d"] | None
    initial_cov: Float[Array, "d d"] | None
    noise_loading: Float[Array, "*T d k"] | None
    transition_offset: Float[Array, "*T d"] | None
    observation_offset: Float[Array, "*T n"] | None
    diffuse: tuple[bool, ...] = static()
    # Set only inside a verb. On a user's model, it would outlive a change of the arrays by
    # `tree.map` or an optimiser, and would hide the gradient of an entry that happens to be zero.
    zeros: Zeros | None = internal(default=None)
    given_zeros: Zeros | None = internal(default=None, role="transient")

    def __init__(
        self,
        *,
        transition: Any,
        transition_cov: Any,
        observation: Any,
        observation_cov: Any,
        initial_mean: Any = None,
        initial_cov: Any = None,
        noise_loading: Any = None,
        transition_offset: Any = None,
        observation_offset: Any = None,
        diffuse: Any = None,
    ) -> None:
        F, H = matrix("transition", transition), matrix("observation", observation)
        d = max(F.shape[-1], 1) if F.ndim >= 2 else 1
        n = max(H.shape[-2], 1) if H.ndim >= 2 else 1
        states, series = f"as the model has {d} states", f"as observation has {n} rows"
        self._set(
            transition=shaped("transition", F, (d, d), "which is square"),
            observation=shaped("observation", H[None] if H.shape == (d,) else H, (n, d), states),
            observation_cov=covariance("observation_cov", observation_cov, n, series),
            diffuse=diffuse_mask(diffuse, d),
        )
        G, k, noises = None, d, states
        if noise_loading is not None:
            G = matrix("noise_loading", noise_loading)
            G = G[:, None] if G.shape == (d,) else G
            k = max(G.shape[-1], 1) if G.ndim >= 2 else 1
            G, noises = shaped("noise_loading", G, (d, k), states), f"for {k} loaded noises"

        def optional(name: str, value: Any, size: int, why: str, varying: bool = True) -> Any:
            return None if value is None else shaped(name, value, (size,), why, varying)

        self._set(
            noise_loading=G,
            transition_cov=covariance("transition_cov", transition_cov, k, noises),
            transition_offset=optional("transition_offset", transition_offset, d, states),
            observation_offset=optional("observation_offset", observation_offset, n, series),
            initial_mean=optional("initial_mean", initial_mean, d, states, varying=False),
        )
        self._set_prior(initial_cov, states)
        if len(set(_lengths(self).values())) > 1:
            raise ValueError(f"time-varying arrays must have one length; got {_lengths(self)}")
        found = _find_zeros(self, transition, transition_cov, observation_cov)
        self._set(given_zeros=found)

    @functools.wraps(__init__, ())  # type: ignore[misc]  # for its signature
    def __new__(cls, **arguments: Any) -> Any:
        is_driven = any(map(callable, arguments.values()))
        return Driven(cls, arguments) if is_driven else super().__new__(cls)

    def _set_prior(self, initial_cov: Any, why: str) -> None:
        d, known = self.state_size, ~np.array(self.diffuse)
        if isinstance(initial_cov, str):
            one_of("initial_cov", initial_cov, ["stationary"])
            self._set(initial_cov=None)
            if known.any() and not is_traced(self.transition):
                block = np.asarray(self.transition).reshape(-1, d, d)[0][known][:, known]
                if (radius := np.abs(np.linalg.eigvals(block)).max()) >= 1:
                    raise ValueError(
                        "initial_cov='stationary' needs a transition whose eigenvalues lie inside "
                        f"the unit circle; one has modulus {radius:g}. Mark such states as diffuse"
                    )
        elif initial_cov is not None:
            self._set(initial_cov=covariance("initial_cov", initial_cov, d, why, varying=False))
        elif known.any():
            raise ValueError(
                f"initial_cov is missing: give a ({d}, {d}) covariance or 'stationary', "
                "or pass diffuse=True"
            )
        else:
            self._set(initial_cov=np.zeros((d, d), self.transition_cov.dtype))

    @property
    def state_size(self) -> int:
        return self.transition.shape[-1]

    @property
    def observation_size(self) -> int:
        return self.observation.shape[-2]

    @property
    def rows(self) -> int | None:
        return next(iter(_lengths(self).values()), None)

    @property
    def diffuse_states(self) -> int:
        return sum(self.diffuse)

    def replace(self, **changes: Any) -> "LinearGaussian":
        """A new model with some of the constructor's arguments changed."""
        arguments = {name: getattr(self, name) for name in (*_AXES, "initial_mean", "diffuse")}
        arguments["initial_cov"] = "stationary" if self.initial_cov is None else self.initial_cov
        return LinearGaussian(**arguments | changes)

    def as_state_space(self, dtype: Any, flat: bool = False) -> StateSpace:
        return linear_state_space(as_system(self, dtype), flat)

    def simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        return simulation.simulate(as_system(self, self.dtype), steps, key)

    def covers(self, times: Int[Array, " T"]) -> Bool[Array, ""]:
        return jnp.array(True) if self.rows is None else (times < self.rows).all()

    def is_valid(self) -> Bool[Array, ""]:
        zeros = zeros_of(self)

        def is_covariance(name: str) -> Bool[Array, ""]:
            cov = getattr(self, name)
            if name in _lengths(self):  # NaN may be padding. If it is used, the result shows it.
                cov = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 0, x), cov)
            is_diagonal = name in Zeros._fields and getattr(zeros, name).is_diagonal
            if is_diagonal or isinstance(cov, Diagonal):
                return (variances(cov) >= 0).all()
            return linalg.is_covariance(cov)

        valid = is_covariance("transition_cov") & is_covariance("observation_cov")
        if self.initial_cov is None:
            return valid & jnp.isfinite(initial_moments(lax.stop_gradient(self))[1]).all()
        return valid if all(self.diffuse) else valid & is_covariance("initial_cov")


class AroundLinear(Model):
    """A model with the states and the series of `linear`, but other noise."""

    linear: LinearGaussian

    @property
    def state_size(self) -> int:
        return self.linear.state_size

    @property
    def observation_size(self) -> int:
        return self.linear.observation_size

    @property
    def rows(self) -> int | None:
        return self.linear.rows

    @property
    def diffuse_states(self) -> int:
        return self.linear.diffuse_states

    def covers(self, times: Int[Array, " T"]) -> Bool[Array, ""]:
        return jnp.array(True) if self.rows is None else (times < self.rows).all()


def as_system(model: LinearGaussian, dtype: Any) -> System:
    """The model as the recursions take it."""
    zeros, model = zeros_of(model), cast(model, dtype)
    mean, cov = initial_moments(model)

    def laid_out(name: str) -> Any:
        value = getattr(model, name)
        is_cov = name.endswith("_cov")
        value = as_covariance(value, getattr(zeros, name).is_diagonal) if is_cov else dense(value)
        return PerStep(value) if name in _lengths(model) else value

    return System(
        **dict(zip("FQHRGcd", map(laid_out, _AXES), strict=True)),
        initial_mean=jnp.asarray(mean),
        initial_cov=linalg.symmetric(cov),
        nonzero=zeros.transition,
        diffuse=model.diffuse,
        may_be_wide=model.initial_cov is not None,
    )


def initial_moments(model: LinearGaussian) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean and covariance of x₀. Diffuse states have 0 in the covariance."""
    known = ~np.array(model.diffuse)
    block = np.outer(known, known)
    mean: Any = np.zeros(model.state_size, model.transition.dtype)
    if (cov := dense(model.initial_cov)) is None:
        first = with_rows(model, lambda x: x[0])
        G, Q, c = first.noise_loading, first.transition_cov, first.transition_offset
        F, noise = dense(first.transition) * block, loaded(dense(G), Q) * block
        arrays = F, mean if c is None else c * known, noise
        solved, cov = stationary_moments(*cast(arrays, jnp.result_type(*jax.tree.leaves(model))))
        mean = mean if c is None else solved
    return mean if model.initial_mean is None else model.initial_mean, cov * block


def with_rows(model: LinearGaussian, function: Callable[[Any], Any]) -> LinearGaussian:
    """The model with `function` applied to each array that varies in time."""
    varying = {name: getattr(model, name) for name in _lengths(model)}
    return replace(model, **jax.tree.map(function, varying)) if varying else model


def zeros_of(model: LinearGaussian) -> Zeros:
    """The entries of F, Q and R that are known to be zero before tracing."""
    if model.initial_cov is not None and model.initial_cov.ndim > 2:
        raise ValueError("model holds a batch of models; use jf.batch or jax.vmap over it")
    matrices = (getattr(model, name) for name in Zeros._fields)
    return model.zeros or model.given_zeros or _find_zeros(model, *matrices)


def knowing(model: LinearGaussian, **nonzero: Bool[np.ndarray, "rows columns"]) -> LinearGaussian:
    """Tell a model just built from traced arrays where they are sure to be zero."""
    patterns = {name: Pattern.of(mask, mask.shape) for name, mask in nonzero.items()}
    return replace(model, given_zeros=zeros_of(model)._replace(**patterns))


def _lengths(model: LinearGaussian) -> dict[str, int]:
    arrays = {name: getattr(model, name) for name in _AXES}
    return {name: len(x) for name, x in arrays.items() if x is not None and x.ndim > _AXES[name]}


def _find_zeros(model: LinearGaussian, F: Any, Q: Any, R: Any) -> Zeros:
    def of_covariance(value: Any, size: int) -> Pattern:
        # A variance that moves to or from 0 should not cause a new compilation.
        mask = Pattern.of(value, (size, size)).mask
        return Pattern.of(mask | mask.T | np.eye(size, dtype=bool), (size, size))

    d, n, k = model.state_size, model.observation_size, model.transition_cov.shape[-1]
    return Zeros(Pattern.of(F, (d, d)), of_covariance(Q, k), of_covariance(R, n))
