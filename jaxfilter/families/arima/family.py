"""`jf.ARIMA`: a regression whose errors, once differenced, are a seasonal ARMA process."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.backend.batching import if_any
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import lags, linalg
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.pytree import static
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data
from jaxfilter.families.arima.likelihood import Differenced
from jaxfilter.families.arima.starts import factor_starts, regressed
from jaxfilter.families.constraints import Invertible, Parameter, Stationary, positive
from jaxfilter.families.family import Family, Params, Shortcut, read_params
from jaxfilter.families.gaps import bridged, has_no_gap
from jaxfilter.families.identification import check_regressors
from jaxfilter.families.matrix_constraints import Intercept, Location, refuse_unstable
from jaxfilter.families.options import (
    MOST_LAGS,
    MOST_RESPONSES,
    MOST_STATES,
    WithRegressors,
    read_regressors,
)
from jaxfilter.gaussian import arma
from jaxfilter.gaussian.arma import Factor
from jaxfilter.models.linear import LinearGaussian, knowing

# The lagged values are held in this unit, so that their flat prior cancels the 2π of the
# observations that they use up. Every method then gives the likelihood of the differences.
_LAG_UNIT = 1 / math.sqrt(2 * math.pi)
_MOST_PULSES = 64
# The rounding of the short cut, as a share of the innovations' variance.
_MOST_ROUNDING = 1e-3


class ARIMA(WithRegressors, Family):
    """φ(B) Φ(Bˢ) (w - μ) = θ(B) Θ(Bˢ) ε,  where w = (1 - B)ᵈ (1 - Bˢ)ᴰ (y - X β).

    The parameters are `ar`, `ma`, `seasonal_ar`, `seasonal_ma`, `mean` and `coefficients`, where
    the model has them, and `noise_var`. φ(B) is 1 - φ₁B - …, and θ(B) is 1 + θ₁B + ….

    Args:
        order: (p, d, q).
        seasonal: (P, D, Q, s).
        regressors: X, as a (T, k) array or columns by name. Forecasts need its future rows too.
        intercept: Whether to estimate μ, which is a drift after one difference. By default it
            is estimated only if there is no differencing.

    Example:
        >>> list(jf.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12)).parameters(1))
        ['ma', 'seasonal_ma', 'noise_var']
    """

    noiseless: ClassVar[bool] = True

    order: tuple[int, ...] = static()
    seasonal: tuple[int, ...] = static()
    intercept: bool = static()
    regressors: Float[Array, "T k"] | None
    regressor_names: tuple[str, ...] = static()

    def __init__(
        self,
        order: tuple[int, int, int],
        seasonal: tuple[int, int, int, int] | None = None,
        *,
        regressors: Any = None,
        intercept: bool | None = None,
    ) -> None:
        self._set(order=_orders("order", order, "pdq"), **read_regressors(regressors))
        self._set(seasonal=_orders("seasonal", seasonal or (0, 0, 0, 0), "PDQs"))
        if any(self.seasonal[:3]) and self.seasonal[3] < 2:
            raise ValueError(f"seasonal must end in a period of 2 or more; got {seasonal}")
        p, d, q = self._degrees
        self._set(intercept=not d if intercept is None else flag("intercept", intercept))
        if (states := max(p, q + 1) + d) > MOST_STATES:
            raise ValueError(f"{self} has {states:,} states, and the limit is {MOST_STATES:,}")

    def __repr__(self) -> str:
        shown = [str(self.order), *[f"seasonal={self.seasonal}"] * any(self.seasonal[:3])]
        shown += [f"regressors={list(self.regressor_names)}"] if self.regressor_names else []
        shown += [f"intercept={self.intercept}"] * (self.intercept == bool(self._degrees[1]))
        return f"ARIMA({', '.join(shown)})"

    def parameters(self, series: int) -> dict[str, Parameter]:
        if series != 1:
            raise ValueError(
                f"y must be one series for an ARIMA model; got {series} columns. Use jf.VARMA "
                "for related ones, or jf.batch over y.T"
            )
        (p, _, q), (P, _, Q, _), k = self.order, self.seasonal, len(self.regressor_names)
        zeros: Any = np.zeros
        unit: Any = np.eye
        parameters = {
            "ar": Stationary(zeros(p)),
            "ma": Invertible(zeros(q)),
            "seasonal_ar": Stationary(zeros(P)),
            "seasonal_ma": Invertible(zeros(Q)),
            "mean": Intercept(zeros(() if self.intercept else 0), unit(1), zeros(k), zeros(k)),
            "coefficients": Location(zeros(k), unit(k)),
            "noise_var": positive(1.0),
        }
        return {name: one for name, one in parameters.items() if one.value.size}

    def build(self, params: Params) -> LinearGaussian:
        """The first state is w - μ. The last are the lags of y - X β that the differences need."""
        params = read_params(self, params)
        for name in params.keys() & {"ar", "seasonal_ar"}:
            refuse_unstable(name, params[name])
        xp: Any = jnp if is_traced((params, self)) else np
        (p, d, q), dtype, (ar, ma) = self._degrees, params["noise_var"].dtype, self._factors(params)
        r = max(p, q + 1)
        first, newest = (np.eye(1, r + d, at, dtype=dtype)[0] for at in (0, r))
        differences = arma.expanded(self._differences, d + 1, dtype)[1:]
        H = np.append(first[:r], -_LAG_UNIT * differences).astype(dtype)
        F = np.diag(np.arange(r + d - 1) < r - 1, 1) + np.diag(np.arange(r + d - 1) >= r, -1)
        F = F + np.outer(newest, H / _LAG_UNIT)
        offset = mean = params.get("mean")
        if self.regressors is not None:
            offset = self.regressors.astype(dtype) @ params["coefficients"][:, None]
            offset = offset if mean is None else offset + mean
        model = LinearGaussian(
            transition=F - xp.outer(arma.expanded(ar, r + d + 1, dtype)[1:], first),
            transition_cov=params["noise_var"],
            transition_offset=mean * newest / _LAG_UNIT if d and mean is not None else None,
            noise_loading=arma.expanded(ma, r + d, dtype),
            observation=H,
            observation_cov=np.zeros((), dtype),
            observation_offset=offset,
            initial_cov="stationary",
            diffuse=np.arange(r + d) >= r,
        )
        return knowing(model, transition=(F != 0) | np.outer(np.arange(r + d) < p, first != 0))

    def check(self, y: Float[np.ndarray, "T n"]) -> None:
        p, d, q = self._degrees
        if 0 < (count := np.count_nonzero(~np.isnan(y))) <= d + min(max(p, q), self.seasonal[3]):
            raise ValueError(
                f"y has too few rows for {self}: it has {count:,} values, the differences use up "
                f"{d:,}, and the rest must span the lags"
            )
        if self.regressors is None or is_traced(self.regressors) or len(self.regressors) < len(y):
            return
        X: Any = np.where(np.isnan(y), np.nan, np.asarray(self.regressors[: len(y)], float))
        sizes, X = np.nan_to_num(np.abs(X)).max(0), arma.applied(self._differences, X)
        X = X[~np.isnan(X).any(1)]
        for at in np.flatnonzero((np.abs(X) <= 1e-13 * sizes).all(0) & (len(X) > 0)):
            raise ValueError(
                f"the regressor {self.regressor_names[at]!r} is 0 in the rows that have data"
                + ", once it is differenced as y is" * bool(d)
                + "; leave it out"
            )
        columns = dict(zip(self.regressor_names, X.T, strict=True))
        check_regressors(columns, {"the mean": np.ones((len(X), int(self.intercept)))})

    def initial_guesses(self, y: Data, fixed: Params) -> list[Params]:
        def differenced(y: Data) -> Float[Array, "T 1+k"]:
            rows = jnp.hstack([y, self._design(y)])
            # Even too short a series must leave one row.
            padding = max(self._degrees[1] + 1 - len(y), 0)
            return arma.applied(self._differences, jnp.pad(rows, ((0, padding), (0, 0))))

        # Where gaps leave too few differences, the series with straight lines across them serves.
        whole = differenced(y)
        is_sparse = (~jnp.isnan(whole[:, 0])).sum() <= whole.shape[1] + 3
        rows = if_any(
            is_sparse, lambda: jnp.where(is_sparse, differenced(bridged(y)), whole), lambda: whole
        )
        X = jnp.hstack([jnp.nan_to_num(rows[:, 1:]), jnp.ones_like(rows[:, : self.intercept])])
        beta, root, w = regressed(rows[:, 0], X)
        (p, _, q), (P, _, Q, s), k = self.order, self.seasonal, len(self.regressor_names)
        regular, seasonal = factor_starts(w, p, q, 1), factor_starts(w, P, Q, s)
        pairs = [(x, seasonal[0]) for x in regular] + [(regular[0], x) for x in seasonal[1:]]
        variance = jnp.nanmean(w**2)
        is_exact = jnp.sqrt(variance) <= 8 * linalg.epsilon(y) * jnp.nanmax(jnp.abs(y))
        root *= jnp.sqrt(variance)
        means = jnp.mean(X[:, :k], 0, where=~jnp.isnan(w)[:, None])
        shared = {
            "mean": Intercept(beta[k:].sum(), root[k:, k:], means, beta[:k]),
            "coefficients": Location(beta[:k], root[:k, :k]),
        }
        guesses = [
            {"ar": a[0], "ma": a[1], "seasonal_ar": b[0], "seasonal_ma": b[1], **shared}
            | {"noise_var": jnp.where(is_exact, 0, variance * a[2] * b[2])}
            for a, b in pairs
        ]
        return [{name: guess[name] for name in self.parameters(1)} for guess in guesses]

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        return first_failure((guesses[0]["noise_var"] == 0, Status.EXACT_FIT))

    def shortcut(self, y: Data, gaps: int | None) -> Shortcut | None:
        p, d, q = self._degrees
        if len(y) <= d or (gaps or 0) > max(_MOST_PULSES, 2 * (max(p, q) + d)):
            return None
        data = Differenced.of(y, self._design(y), self._differences, gaps or 0)

        def log_likelihood(params: Params) -> Array:
            mean = data.regressors @ params.get("coefficients", y[0, :0]) + params.get("mean", 0)
            return data.log_likelihood(*self._factors(params), params["noise_var"], mean)

        def is_precise(params: Params) -> Array:
            variance = arma.autocovariances(*self._factors(params), 1, y.dtype)[0]
            return variance * linalg.epsilon(y) < _MOST_ROUNDING

        return Shortcut(gaps is not None or has_no_gap(y), log_likelihood, is_precise)

    def estimated_coefficients(self) -> tuple[str, ...]:
        return self.regressor_names

    def entry_names(self, name: str, series: tuple[str, ...]) -> list[str] | None:
        return list(self.regressor_names) if name == "coefficients" else None

    def noise_names(self, params: Params) -> list[str]:
        return ["shock"]

    def ljung_box_lags(self) -> tuple[int, int]:
        return max(10, 2 * self.seasonal[3]), sum(self.order[::2] + self.seasonal[::2])

    def impulse_responses(
        self, params: Params, steps: int, *, orthogonal: bool = False
    ) -> Float[Array, "steps+1 1 1"]:
        """The response of y to a unit shock, or with `orthogonal` to one standard deviation."""
        model: Any = self.build(params)
        size = model.transition_cov**0.5 if flag("orthogonal", orthogonal) else 1
        steps = whole_number("steps", steps, 0, MOST_RESPONSES)
        return lags.responses(
            model.transition, model.noise_loading * size, model.observation, steps
        )

    @property
    def _degrees(self) -> tuple[int, ...]:
        """Those of the whole AR, differencing and MA polynomials."""
        return tuple(
            a + self.seasonal[3] * b for a, b in zip(self.order, self.seasonal, strict=False)
        )

    @property
    def _differences(self) -> list[Factor]:
        once: Any = (-1,)
        steps = [1] * self.order[1] + [self.seasonal[3]] * self.seasonal[1]
        return [Factor(once, step) for step in steps]

    def _factors(self, params: Params) -> tuple[list[Factor], list[Factor]]:
        steps = {"": 1, "seasonal_": self.seasonal[3]}
        ar, ma = (
            [Factor(sign * params[x + part], s) for x, s in steps.items() if x + part in params]
            for part, sign in (("ar", -1), ("ma", 1))
        )
        return ar, ma

    def _design(self, y: Data) -> Float[Array, "T k"]:
        return y[:, :0] if self.regressors is None else self.regressors[: len(y)].astype(y.dtype)


def _orders(name: str, given: Any, letters: str) -> tuple[int, ...]:
    if not isinstance(given, tuple | list) or len(given) != len(letters):
        raise TypeError(f"{name} must be ({', '.join(letters)}); got {given!r}")
    most = {"d": 3, "D": 2, "s": MOST_STATES}
    return tuple(
        whole_number(f"{x} of {name}", value, 0, most.get(x, MOST_LAGS))
        for x, value in zip(letters, given, strict=True)
    )
