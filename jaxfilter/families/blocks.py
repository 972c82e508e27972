"""The components that `jf.Structural` adds up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.sharing import until_last
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.pytree import static
from jaxfilter.core.types import Data
from jaxfilter.families.additive import Component
from jaxfilter.families.constraints import positive, stationary
from jaxfilter.families.family import Params
from jaxfilter.families.joining import block_diagonal
from jaxfilter.families.matrix_constraints import refuse_unstable
from jaxfilter.models.linear import LinearGaussian, knowing


def trend_transition(order: int) -> Float[np.ndarray, "d d"]:
    """Level, slope and so on. Differences keep their digits here, as lagged levels would not."""
    return np.eye(order) + np.eye(order, k=1)


class Trend(Component):
    order: int = static()
    searches: int = static()  # the likelihood may have a maximum for each stiffness

    def parameters(self) -> Params:
        return {"trend_var": positive(1.0)}

    def block(self, params: Params) -> LinearGaussian:
        first, last = np.eye(self.order)[[0, -1]]
        return _block(trend_transition(self.order), last[:, None], params["trend_var"], first)

    def candidates(self, y: Data) -> Params:
        # A trend of order k averages about b steps when its variance is b^-2k of the noise's.
        widest = jnp.maximum(until_last(~jnp.isnan(y)).sum().astype(y.dtype) / 5, 3)
        powers = np.linspace(0, 1, 6, dtype=y.dtype).reshape(self.searches, -1)
        return {"trend_var": (0.4 * (widest / 0.4) ** powers) ** (-2 * self.order)}


class Seasonal(Component):
    period: float = static()
    harmonics: int | None = static()

    @property
    def season_length(self) -> float:
        return self.period

    def parameters(self) -> Params:
        return {"seasonal_var": positive(1.0)}

    def block(self, params: Params) -> LinearGaussian:
        if not self.harmonics:  # any `period` consecutive values sum to white noise
            size = int(self.period) - 1
            F = np.vstack([-np.ones(size), np.eye(size - 1, size)])
            return _block(F, np.eye(size, 1), params["seasonal_var"], np.eye(1, size))
        # Sinusoids whose amplitudes wander. All cosines come first, so that F is four diagonals.
        odd = int(
            2 * self.harmonics == self.period
        )  # the fastest wave of an even period has no sine
        angles = 2 * np.pi * np.arange(1, self.harmonics - odd + 1) / self.period
        cos, sin = np.diag(np.cos(angles)), np.diag(np.sin(angles))
        F = block_diagonal([np.block([[cos, sin], [-sin, cos]]), -np.eye(odd)])
        seen = np.repeat([1.0, 0.0, 1.0], [len(angles), len(angles), odd])
        return _block(F, np.eye(len(seen)), params["seasonal_var"], seen)

    def candidates(self, y: Data) -> Params:
        return {
            "seasonal_var": np.array([[1e-5, 1e-3, 0.1] if self.harmonics else [1e-3, 0.03, 1]])
        }


class AR(Component):
    order: int = static()

    def parameters(self) -> Params:
        return {"ar_var": positive(1.0), "ar": stationary(np.zeros(self.order))}

    def block(self, params: Params) -> LinearGaussian:
        ar, first, shift = params["ar"], np.eye(self.order, 1), np.eye(self.order, k=-1)
        if not is_traced(ar):
            refuse_unstable("ar", np.reshape(ar, (-1, 1, 1)))
        F = first.astype(ar.dtype) * ar + shift.astype(ar.dtype)
        model = _block(F, first, params["ar_var"], first.T, initial_cov="stationary", diffuse=False)
        return knowing(model, transition=first + shift > 0)

    def candidates(self, y: Data) -> Params:
        """Optima differ in whether it is a cycle."""
        shapes = np.pad([[0.7, 0], [1.5, -0.7]], ((0, 0), (0, self.order)))
        return super().candidates(y) | {"ar": shapes[: self.order, None, : self.order]}


class Regression(Component):
    """Its states are the coefficients, which are constant."""

    regressors: Float[Array, "T k"]
    names: tuple[str, ...] = static()

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return self.names

    def parameters(self) -> Params:
        return {}

    def block(self, params: Params) -> LinearGaussian:
        size, zero = len(self.names), np.zeros((), params["noise_var"].dtype)
        return _block(np.eye(size), np.zeros((size, 1)), zero, self.regressors[:, None])


def _block(F: Any, G: Any, variance: Any, H: Any, **prior: Any) -> LinearGaussian:
    F, G, H, R = (x.astype(variance.dtype) for x in (F, G, H, np.zeros(())))
    Q = Diagonal(variance * np.ones(G.shape[1], variance.dtype))
    arrays = {"transition": F, "noise_loading": G, "transition_cov": Q, "observation": H}
    return LinearGaussian(**arrays, observation_cov=R, **prior or {"diffuse": True})
