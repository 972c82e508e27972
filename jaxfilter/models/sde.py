"""`jf.LinearSDE`: a linear model in continuous time, observed at any times."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxfilter.backend.programs import compiled
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.diagonal import dense
from jaxfilter.core.pytree import cast, replace
from jaxfilter.gaussian.discretisation import discretise
from jaxfilter.models.driven import Driven
from jaxfilter.models.linear import LinearGaussian, initial_moments

# Its arrays go by the names of those of `LinearGaussian` that have their shapes.
_NAMES = {
    "drift": "transition",
    "diffusion_cov": "transition_cov",
    "drift_offset": "transition_offset",
}


class LinearSDE(Driven):
    """dx = (A x + b) dt + G dW, where dW has the covariance Q dt;    y = H x + d + w.

    Each verb needs `times=`, which may repeat. The prior is on the state at the first of them. An
    array may be a function of `u`, which then holds since the time before.

    Args:
        drift: A, (d, d).
        diffusion_cov: Q, (k, k), where k = d unless there is a `noise_loading`.
        drift_offset: b, (d,).
        observation, observation_cov, observation_offset, noise_loading: As for `LinearGaussian`.
        initial_mean, initial_cov, diffuse: As for `LinearGaussian`.

    Example:
        >>> model = jf.LinearSDE(
        ...     drift=-0.5, diffusion_cov=1, observation=1, observation_cov=1, initial_cov=1
        ... )
        >>> jf.filter(model, [1.0, 2.0, 4.0], times=[0.0, 0.1, 5.0]).mean.shape
        (3, 1)
    """

    aliases: ClassVar[dict[str, str]] = _NAMES

    def __init__(
        self,
        *,
        drift: Any,
        diffusion_cov: Any,
        observation: Any,
        observation_cov: Any,
        initial_mean: Any = None,
        initial_cov: Any = None,
        noise_loading: Any = None,
        drift_offset: Any = None,
        observation_offset: Any = None,
        diffuse: Any = None,
    ) -> None:
        given = {name: x for name, x in locals().items() if name not in ("self", "__class__")}
        super().__init__(LinearGaussian, {_NAMES.get(name, name): x for name, x in given.items()})
        if not self.functions:
            self._rates(self.arrays)

    def replace(self, **changes: Any) -> "LinearSDE":
        """A new model with some of the constructor's arguments changed."""
        own = {theirs: ours for ours, theirs in _NAMES.items()}
        arrays = {own.get(name, name): x for name, x in self.arrays.items()}
        return LinearSDE(**arrays | dict(self.options) | changes)

    def given(self, covariates: Covariates) -> LinearGaussian:
        if "dt" not in covariates.rows:
            raise TypeError("a jf.LinearSDE needs times=, or in a stream time=")
        dt, rates = covariates.rows["dt"], self._rates(self._evaluated(covariates))
        if rates.rows and rates.rows != np.size(dt):
            raise ValueError(f"the model's arrays have {rates.rows} rows, and times {np.size(dt)}")
        return _discretised(self._is_stationary, rates, dt)

    def before_any_step(self) -> Any:
        rates = self._rates(super().before_any_step().arrays)
        return _discretised(self._is_stationary, rates, np.zeros((), rates.dtype))

    @property
    def _is_stationary(self) -> bool:
        return dict(self.options).get("initial_cov") == "stationary"

    def _rates(self, arrays: dict[str, Any]) -> LinearGaussian:
        """The arrays for one unit of time, checked as those of a `LinearGaussian` are."""
        options = dict(self.options)
        if self._is_stationary:
            options["initial_cov"] = np.eye(
                np.atleast_2d(np.empty(arrays["transition"].shape)).shape[-1]
            )
        try:
            rates = LinearGaussian(**arrays, **options)
        except ValueError as error:
            message = str(error)
            for ours, theirs in reversed(_NAMES.items()):
                message = message.replace(theirs, ours)
            raise ValueError(message) from None
        known = ~np.array(rates.diffuse)
        if self._is_stationary and known.any() and not is_traced(rates.transition):
            A = np.asarray(rates.transition).reshape(-1, len(known), len(known))[0]
            if np.linalg.eigvals(A[known][:, known]).real.max() >= 0:
                raise ValueError(
                    "initial_cov='stationary' needs a drift whose eigenvalues have negative real "
                    "parts. Mark the other states as diffuse"
                )
        return rates


@compiled(settings=1)
def _discretised(is_stationary: bool, rates: LinearGaussian, dt: Any) -> LinearGaussian:
    rates = cast(rates, dt.dtype)
    A, G, Q, b = map(
        dense,
        (rates.transition, rates.noise_loading, rates.transition_cov, rates.transition_offset),
    )
    Q = Q if G is None else G @ Q @ G.mT

    def over(dt: Any) -> LinearGaussian:
        F, c, W = discretise(A, jnp.zeros(A.shape[-1], A.dtype) if b is None else b, Q, dt)
        offset = None if b is None else c
        return replace(
            rates, transition=F, transition_cov=W, noise_loading=None, transition_offset=offset
        )

    if not is_stationary:
        return over(dt)
    # Steps of any length have the same stationary distribution.
    mean, cov = initial_moments(replace(over(1 / jnp.abs(A).max()), initial_cov=None))
    return replace(over(dt), initial_mean=jnp.asarray(mean), initial_cov=cov)
