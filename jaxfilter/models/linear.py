"""The linear Gaussian model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.core import linalg, loops
from jaxfilter.core.checks import default_float, is_traced, one_of
from jaxfilter.core.diagonal import Diagonal, dense
from jaxfilter.core.loops import PerRow
from jaxfilter.core.matrices import Pattern, covariance, diffuse_mask, matrix, shaped
from jaxfilter.core.method import cast
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Simulation
from jaxfilter.gaussian.system import System, loaded, variances
from jaxfilter.models.as_state_space import linear_state_space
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

    The prior is on x₀, which comes before the first row. An array with one more leading axis
    varies in time, and its row t is used on the way to y[t]. Q, R and P₀ may be singular.
    Any square matrix may be a `jf.Diagonal`.

    Args:
        transition: F, (d, d).
        transition_cov: Q, (k, k), where k = d unless there is a `noise_loading`.
        observation: H, (n, d), or (d,) for one observed series.
        observation_cov: R, (n, n).
        initial_mean: (d,). By default zero, or the stationary mean.
        initial_cov: (d, d), or "stationary" to solve for the states that are not diffuse, from
            the first row's F, c, G and Q. It may be left out if every state is diffuse.
        noise_loading: G, (d, k).
        transition_offset: c, (d,).
        observation_offset: d, (n,).
        diffuse: True, or one boolean for each state: those of x₀ with no prior knowledge.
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
    _zeros: Zeros | None = static()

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
            _zeros=None,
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
        if len(set(self._lengths().values())) > 1:
            raise ValueError(f"time-varying arrays must have one length; got {self._lengths()}")
        self._set(_given_zeros=self._find_zeros(transition, transition_cov, observation_cov))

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
        return next(iter(self._lengths().values()), None)

    @property
    def dtype(self) -> Any:
        arrays = jax.tree.leaves(self)
        single = any(array.dtype == np.float32 for array in arrays)
        return np.dtype(np.float32) if single else default_float()

    def replace(self, **changes: Any) -> "LinearGaussian":
        """A new model with some of the constructor's arguments changed."""
        arguments = {name: getattr(self, name) for name in (*_AXES, "initial_mean", "diffuse")}
        arguments["initial_cov"] = "stationary" if self.initial_cov is None else self.initial_cov
        return LinearGaussian(**arguments | changes)

    def _initial_moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean and covariance of x₀. Diffuse states have 0 in the covariance."""
        known = ~np.array(self.diffuse)
        block = np.outer(known, known)
        mean, cov = jnp.zeros(self.state_size, self.transition.dtype), dense(self.initial_cov)
        if cov is None:
            first = loops.at_row(self._marked(), 0)
            G, Q, c = first.noise_loading, first.transition_cov, first.transition_offset
            mean, cov = linalg.stationary_moments(
                *cast(
                    (
                        dense(first.transition) * block,
                        mean if c is None else c * known,
                        loaded(dense(G), Q) * block,
                    ),
                    jnp.result_type(*jax.tree.leaves(self)),
                )
            )
        return mean if self.initial_mean is None else self.initial_mean, cov * block

    def _varies(self, name: str) -> bool:
        array = getattr(self, name)
        return array is not None and array.ndim > _AXES.get(name, 2)

    def _lengths(self) -> dict[str, int]:
        return {name: len(getattr(self, name)) for name in _AXES if self._varies(name)}

    def _marked(self) -> Self:
        """The model with its time-varying arrays marked, so that a loop passes one row of them."""
        return replace(self, **{name: PerRow(getattr(self, name)) for name in self._lengths()})

    def _find_zeros(self, F: Any, Q: Any, R: Any) -> Zeros:
        d, n, k = self.state_size, self.observation_size, self.transition_cov.shape[-1]

        def of_covariance(value: Any, size: int) -> Pattern:
            # A variance that moves to or from 0 should not cause a new compilation.
            mask = Pattern.of(value, (size, size)).mask
            return Pattern.of(mask | mask.T | np.eye(size, dtype=bool), (size, size))

        return Zeros(Pattern.of(F, (d, d)), of_covariance(Q, k), of_covariance(R, n))

    def _knowing(self, **nonzero: Bool[np.ndarray, "rows columns"]) -> Self:
        """Tell a model just built from traced arrays where they are sure to be zero."""
        patterns = {name: Pattern.of(mask, mask.shape) for name, mask in nonzero.items()}
        self._set(_given_zeros=self.__dict__["_given_zeros"]._replace(**patterns))
        return self

    def _specialised(self, dtype: Any = None) -> Self:
        if self._zeros is not None:
            return self
        if self.initial_cov is not None and self.initial_cov.ndim > 2:
            raise ValueError("model holds a batch of models; use jf.batch or jax.vmap over it")
        zeros = self.__dict__.get("_given_zeros")
        zeros = zeros or self._find_zeros(*(getattr(self, name) for name in Zeros._fields))
        return replace(self, _zeros=zeros)

    def _with_rows(self, function: Callable[[Any], Any]) -> Self:
        """The model with `function` applied to each array that varies in time."""
        varying = {name: getattr(self, name) for name in self._lengths()}
        return replace(self, **jax.tree.map(function, varying)) if varying else self

    def _with_diagonal_noise(self) -> Self:
        """For a specialised model whose Q and R are known to be diagonal."""
        assert self._zeros is not None
        sizes = {n: getattr(self, n).shape[-1] for n in ("transition_cov", "observation_cov")}
        patterns = {name: Pattern.of(np.eye(size), (size, size)) for name, size in sizes.items()}
        return replace(self, _zeros=self._zeros._replace(**patterns))

    def _as_state_space(self, dtype: Any) -> StateSpace:
        return linear_state_space(self, dtype)

    def _general(self) -> Self:
        return replace(self, _zeros=None)

    @property
    def _diffuse_states(self) -> int:
        return sum(self.diffuse)

    def _diffuse_damping(self) -> Float[Array, ""]:
        diffuse, F = np.flatnonzero(self.diffuse), dense(loops.at_row(self._marked(), 0).transition)
        return jnp.abs(jnp.linalg.det(F[diffuse][:, diffuse]))

    def _resolved(self, dtype: Any) -> Self:
        """The model in `dtype`, with its prior and its matrices spelt out."""
        model = cast(self._specialised(), dtype)
        mean, cov = model._initial_moments()
        matrices = {name: dense(getattr(model, name)) for name in _AXES}
        return replace(model, initial_mean=mean, initial_cov=cov, **matrices)

    def _system(self, dtype: Any, rows: int | None = None) -> System:
        """The model as the Kalman recursions take it, over its first `rows`."""
        model = cast(self._specialised(), dtype)._with_rows(lambda x: x[:rows])
        mean, cov = model._initial_moments()

        def marked(name: str) -> Any:
            value = (
                model._covariance(name) if name.endswith("_cov") else dense(getattr(model, name))
            )
            return PerRow(value) if model._varies(name) else value

        return System(
            F=marked("transition"),
            c=marked("transition_offset"),
            G=marked("noise_loading"),
            Q=marked("transition_cov"),
            H=marked("observation"),
            d=marked("observation_offset"),
            R=marked("observation_cov"),
            initial_mean=jnp.asarray(mean),
            initial_cov=linalg.symmetric(cov),
            nonzero=model._zeros.transition,
            diffuse=self.diffuse,
            may_be_wide=self.initial_cov is not None,
        )

    def _covariance(self, name: str) -> Diagonal | Float[Array, "*T n n"]:
        """Q or R of a specialised model, as a `Diagonal` if it is known to be one."""
        cov = getattr(self, name)
        is_diagonal = getattr(self._zeros, name).is_diagonal
        return Diagonal(variances(cov)) if is_diagonal else linalg.symmetric(cov)

    def _is_valid(self) -> Bool[Array, ""]:
        model = self._specialised()

        def is_covariance(name: str) -> Bool[Array, ""]:
            cov = getattr(model, name)
            if model._varies(name):  # NaN may be padding. If it is used, the result will show it.
                cov = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 0, x), cov)
            if isinstance(cov, Diagonal) or (
                name in Zeros._fields and getattr(model._zeros, name).is_diagonal
            ):
                return (variances(cov) >= 0).all()
            return linalg.is_covariance(cov)

        valid = is_covariance("transition_cov") & is_covariance("observation_cov")
        if self.initial_cov is None:
            return valid & jnp.isfinite(lax.stop_gradient(self)._initial_moments()[1]).all()
        return valid if all(self.diffuse) else valid & is_covariance("initial_cov")

    def _disturbances(
        self, steps: int, key: PRNGKeyArray
    ) -> tuple[Float[Array, " d"], Float[Array, "T d"], Float[Array, "T n"]]:
        """Draws of x₀, c + G v and d + w, for a resolved model. Diffuse states keep their mean."""
        model = self._with_rows(lambda x: x[:steps])

        def draw(key: PRNGKeyArray, rows: int, cov: Any, loading: Any, offset: Any) -> Array:
            scale = linalg.factor(cov) if loading is None else loading @ linalg.factor(cov)
            normal = jax.random.normal(key, (rows, 1, cov.shape[-1]), cov.dtype)
            noise = normal[:, 0] @ scale.T if scale.ndim == 2 else (scale * normal).sum(-1)
            return noise if offset is None else noise + offset

        first, state, observed = jax.random.split(key, 3)
        return (
            draw(first, 1, model.initial_cov, None, model.initial_mean)[0],
            draw(state, steps, model.transition_cov, model.noise_loading, model.transition_offset),
            draw(observed, steps, model.observation_cov, None, model.observation_offset),
        )

    def _simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        def step(x: Array, row: Any, t: Array) -> tuple[Array, Simulation]:
            model, push, noise = row
            x = model.transition @ x + push
            return x, Simulation(x, model.observation @ x + noise)

        model = self._resolved(self.dtype)
        first, pushes, noises = model._disturbances(steps, key)
        return loops.scan(step, first, (model._marked(), PerRow(pushes), PerRow(noises)), steps)[1]
