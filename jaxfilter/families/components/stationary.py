"""Components that return to 0, and start from their stationary distribution."""

import numbers
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxfilter.backend.sharing import until_last
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import whole_number
from jaxfilter.core.pytree import static
from jaxfilter.core.types import Data
from jaxfilter.families.additive import Component
from jaxfilter.families.components.base import Named, block, numbers_for
from jaxfilter.families.constraints import Invertible, Period, bounded, fixed, positive, stationary
from jaxfilter.families.family import Params
from jaxfilter.families.matrix_constraints import refuse_unstable
from jaxfilter.families.options import MOST_LAGS
from jaxfilter.models.linear import LinearGaussian, knowing


class Cycle(Named):
    """A damped stochastic cycle: two states that turn by 2π / `cycle_period` in each time step.

    They also shrink by `cycle_damping`, and each gets noise of variance `cycle_var`.

    Args:
        period: A number to hold it at, or the (least, most) to search between. By default it may
            be any above 2.
        noise, name: As for `Trend`.

    Example:
        >>> list(jf.components.Cycle(period=(6, 32)).parameters())
        ['cycle_var', 'cycle_period', 'cycle_damping']
    """

    periods: tuple[float, float] = static(default=(2.0, np.inf))

    def __init__(self, period: Any = None, *, noise: Any = None, name: str = "cycle") -> None:
        self._read(name, noise)
        ends: Any = (2, np.inf) if period is None else period
        ends = (ends, ends) if isinstance(ends, numbers.Real) else ends
        if np.shape(ends) != (2,) or not 2 <= ends[0] <= ends[1] or np.isinf(ends[0]):
            raise ValueError(
                f"period must be 2 time steps or more, or a pair (least, most); got {period!r}"
            )
        self._set(periods=(float(ends[0]), float(ends[1])))

    def parameters(self) -> Params:
        limits: Any = np.array(self.periods)
        least, most = limits
        middle: Any = np.asarray(2 / (1 / least + 1 / most))
        return {
            self.variance: positive(1.0),
            f"{self.name}_period": fixed(least) if least == most else Period(middle, least, most),
            f"{self.name}_damping": bounded(0.9, 0.0, 1.0),
        }

    def block(self, params: Params) -> LinearGaussian:
        q, period, rho = (params[f"{self.name}_{x}"] for x in ("var", "period", "damping"))
        if not is_traced(rho) and not abs(rho) < 1:
            raise ValueError(f"{self.name}_damping must be below 1 in size; got {rho}")
        xp, identity = numbers_for(period, rho), np.eye(2, dtype=q.dtype)
        cos, sin = xp.cos(2 * np.pi / period), xp.sin(2 * np.pi / period)
        F, spread = rho * xp.array([[cos, sin], [-sin, cos]]), q / (1 - rho**2)
        return block(F, identity, q, identity[0], initial_cov=spread * identity)

    def candidates(self, y: Data) -> Params:
        """A search each for a short, a middling and a long period."""
        least, most = self.periods
        rows = until_last(~jnp.isnan(y)).sum().astype(y.dtype)
        longest = jnp.minimum(most, jnp.maximum(rows / 2, 2 * least))
        powers = ((np.arange(18) + 0.5) / 18).reshape(3, 6).repeat(2, 1).astype(y.dtype)
        return {
            self.variance: np.array([[0.1, 3]]),
            f"{self.name}_period": least * (longest / least) ** powers[: 3 if most > least else 1],
            f"{self.name}_damping": np.array([[0.9]]),
        }


class ARMA(Named):
    """x[t] = Σ φᵢ x[t-i] + v[t] + Σ θⱼ v[t-j], with the parameters `ar`, `ma` and a variance.

    With no MA part it is named "ar", with `ar_var`, and its states are the last p values.
    Otherwise it is "arma", with `arma_var`. Any other name begins those of `ar` and `ma` too.

    Args:
        p, q: The numbers of lagged values and of lagged shocks, each up to 50.
        noise, name: As for `Trend`.

    Example:
        >>> list(jf.components.ARMA(2, 1).parameters())
        ['arma_var', 'ar', 'ma']
    """

    p: int = static(default=1)
    q: int = static(default=0)

    def __init__(self, p: int = 1, q: int = 0, *, noise: Any = None, name: Any = None) -> None:
        self._set(p=whole_number("p", p, 0, MOST_LAGS), q=whole_number("q", q, 0, MOST_LAGS))
        self._read(("arma" if self.q else "ar") if name is None else name, noise)

    def beside(self, others: tuple[Component, ...], place: int) -> Self:
        return self

    def parameters(self) -> Params:
        ar, ma = self._names
        zeros: Any = np.zeros
        parameters = {self.variance: positive(1.0)}
        parameters |= {ar: stationary(zeros(self.p))} if self.p else {}
        return parameters | ({ma: Invertible(zeros(self.q))} if self.q else {})

    def block(self, params: Params) -> LinearGaussian:
        """The states are the lags of the AR process, and the MA part reads them."""
        variance, size, xp = params[self.variance], max(self.p, self.q + 1), numbers_for(params)
        ar, ma = (params.get(name, np.zeros(0, variance.dtype)) for name in self._names)
        if self.p:
            refuse_unstable(self._names[0], ar)
        first, shift = np.eye(size, 1, dtype=ar.dtype), np.eye(size, k=-1, dtype=ar.dtype)
        F = first * xp.pad(ar, (0, size - self.p)) + shift
        H = first[:, 0] + xp.pad(ma, (1, size - self.q - 1)) if self.q else first.T
        model = block(F, first, variance, H, initial_cov="stationary", diffuse=False)
        return knowing(model, transition=first * (np.arange(size) < self.p) + shift > 0)

    def candidates(self, y: Data) -> Params:
        """Optima differ in whether it is no cycle, a slow one or a quick one."""
        shapes = np.array([[[0.7, 0]] * 3, [[1.5, -0.7]] * 3, [[1, -0.8], [0, -0.8], [-1, -0.8]]])
        shapes = np.pad(shapes, ((0, 0), (0, 0), (0, self.p)))[
            : 3 if self.p > 1 else 1, :, : self.p
        ]
        return super().candidates(y) | ({self._names[0]: shapes} if self.p else {})

    @property
    def _names(self) -> tuple[str, str]:
        prefix = "" if self.name in ("ar", "arma") else f"{self.name}_"
        return prefix + "ar", prefix + "ma"
