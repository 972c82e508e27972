"""`jf.MarkovSwitching`: a regression or an autoregression whose parameters switch."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import linalg
from jaxfilter.core.checks import one_of, whole_number
from jaxfilter.core.pytree import static
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data
from jaxfilter.families.constraints import Parameter, Positive
from jaxfilter.families.family import Family, Params, read_params
from jaxfilter.families.matrix_constraints import Level, Scaled
from jaxfilter.families.options import WithRegressors, read_regressors
from jaxfilter.families.simplex import probabilities
from jaxfilter.markov import chains
from jaxfilter.models.regimes.autoregression import SwitchingAutoregression

MOST_REGIMES, MOST_HISTORIES, MOST_LAGS = 20, 4096, 48
# What each option makes switch, in the order in which they are asked to number the regimes.
_SWITCHES = {"mean": "mean", "variance": "noise_var", "regressors": "coefficients", "ar": "ar"}
# A variance counts as 0 at this share of the largest, or at the next if its regime has few rows.
_VANISHED, _SMALL, _FEW_ROWS = 1e-6, 1e-2, 5


class _Floored(Positive):
    """A search that is heading for a variance of 0 ends quickly at the floor."""

    def constrain(self, free: Float[Array, " K"]) -> Float[Array, " K"]:
        return super().constrain(free) + self._floor

    def unconstrain(self, value: Float[Array, " K"]) -> Float[Array, " K"]:
        return super().unconstrain(value - self._floor)

    @property
    def _floor(self) -> Float[Array, ""]:
        return _VANISHED / 10 * self.value.min()


class MarkovSwitching(WithRegressors, Family):
    """y[t] - μ - x[t]β is an AR(p) with noise of variance σ², and some of these follow a regime.

    The parameters are `transition`, `mean`, `noise_var`, `ar` and `coefficients`. One that switches
    has a first axis for the regime. Regimes are numbered by rising mean, or else by the first of
    the others that switches. The likelihood is that given the first p values, as Hamilton's is.

    Args:
        regimes: How many.
        ar: p.
        switching: Any of "mean", "variance", "regressors" and "ar".
        regressors: x, as for `jf.ARIMA`.

    Example:
        >>> family = jf.MarkovSwitching(2, switching=["mean", "variance"])
        >>> family.parameters(1)["noise_var"].value.shape
        (2,)
    """

    regimes: int = static()
    ar: int = static()
    switching: tuple[str, ...] = static()
    regressors: Float[Array, "T k"] | None
    regressor_names: tuple[str, ...] = static()

    def __init__(
        self,
        regimes: int = 2,
        ar: int = 0,
        *,
        switching: str | Sequence[str] = "mean",
        regressors: Any = None,
    ) -> None:
        named = [
            one_of("switching", x, _SWITCHES)
            for x in ([switching] if isinstance(switching, str) else switching)
        ]
        self._set(
            regimes=whole_number("regimes", regimes, most=MOST_REGIMES),
            ar=whole_number("ar", ar, 0, MOST_LAGS),
            switching=tuple(name for name in _SWITCHES if name in named),
            **read_regressors(regressors),
        )
        absent = {"ar": not self.ar, "regressors": self.regressors is None}
        if not named or any(absent.get(name) for name in named):
            raise ValueError(f"switching must name something that the model has; got {switching!r}")
        if (histories := self.regimes**self._depth) > MOST_HISTORIES:
            raise ValueError(
                f"{regimes} regimes with ar={ar} have {histories:,} histories to follow, and the "
                f"limit is {MOST_HISTORIES:,}; use fewer lags, or pass them as regressors"
            )

    def __repr__(self) -> str:
        shown = [str(self.regimes), *[f"ar={self.ar}"] * bool(self.ar)]
        shown += [f"switching={list(self.switching)}"] * (self.switching != ("mean",))
        shown += [f"regressors={list(self.regressor_names)}"] * bool(self.regressor_names)
        return f"MarkovSwitching({', '.join(shown)})"

    def parameters(self, series: int) -> dict[str, Parameter]:
        if series != 1:
            raise ValueError(
                f"jf.MarkovSwitching takes one series; got {series}. jf.HMM takes more"
            )
        sizes = {
            "mean": (),
            "noise_var": (),
            "ar": (self.ar,),
            "coefficients": (len(self.regressor_names),),
        }
        ones: dict[str, Any] = {
            n: np.ones(self._axes(n) + size) for n, size in sizes.items() if all(size)
        }
        found = {n: _Floored(x) if n == "noise_var" else Scaled(0 * x, x) for n, x in ones.items()}
        mean, none = ones["mean"], np.zeros(len(self.regressor_names))
        found["mean"] = Level(0 * mean, mean, none, none, "coefficients")  # type: ignore[arg-type]
        return {"transition": probabilities(_staying(self.regimes, 0.9))} | found

    def build(self, params: Params) -> SwitchingAutoregression:
        params = read_params(self, params)
        xp: Any = jnp if is_traced((params, self.regressors)) else np
        if not is_traced(params["noise_var"]) and np.any(params["noise_var"] <= 0):
            raise ValueError(f"noise_var must be above 0; got {params['noise_var']}")

        def for_each(name: str, *shape: int) -> Any:
            return xp.broadcast_to(
                params.get(name, xp.zeros(0, params["mean"].dtype)), (self.regimes, *shape)
            )

        levels = for_each("mean")
        if self.regressors is not None:
            slopes = for_each("coefficients", len(self.regressor_names))
            levels = levels + (self.regressors[:, None] * slopes).sum(-1)
        A = params["transition"]
        A = A if is_traced(A) or np.isnan(A).all() else chains.probabilities("transition", A)
        return SwitchingAutoregression(
            A, None, (), levels, for_each("ar", self.ar), for_each("noise_var"), self._depth
        )

    def initial_guesses(self, y: Data, fixed: Params) -> list[Params]:
        """About least squares: regimes that last, that do not, and a rare one at each end."""
        slopes, centres, scales, errors = self._least_squares(y)
        centre, spread, K = jnp.nanmean(errors), jnp.nanstd(errors), self.regimes
        ar = _autoregression(errors - centre, self.ar)
        places, own = np.linspace(-1, 1, K) if K > 1 else np.zeros(1), self.parameters(1)
        plans = [
            (0.9, 0.8, 0, 0.5),
            (0.6, 1.0, 0, 0.0),
            (0.95, 0.3, 0, 1.0),
            (0.8, 1.0, -0.6, 0.0),
            (0.8, 1.0, 0.6, 0.0),
        ]
        guesses: list[Params] = []
        for staying, apart, skew, persistence in plans[: len(plans) if K > 1 else 1]:
            offsets = jnp.asarray(apart * places + skew, y.dtype)
            # Where two things switch, either may rise with the other.
            signed = offsets * (-1 if skew < 0 else 1) - abs(skew)
            shared = {
                "mean": centre,
                "noise_var": spread**2 * (1 - (K > 1) * apart**2 / 2),
                "ar": persistence * ar,
                "coefficients": slopes,
            }
            changes = {
                "mean": spread * offsets,
                "noise_var": shared["noise_var"] * jnp.expm1(1.5 * signed),
                "ar": 0.2 * signed[:, None] * np.eye(1, self.ar, dtype=y.dtype),
                "coefficients": signed[:, None] * spread / scales,
            }
            guess = {
                n: shared[n] + (changes[n] if self._axes(n) else 0) for n in own if n in shared
            }
            if self._axes("coefficients") and self._axes("mean"):
                guess["mean"] -= changes["coefficients"] @ centres
            guesses.append(guess | {"transition": _staying(K, staying)})
        units = {"mean": spread, "ar": 0 * spread + 0.5, "coefficients": spread / scales}
        guesses[0] |= {n: Scaled(guesses[0][n], unit) for n, unit in units.items() if n in own}
        begun = guesses[0]["coefficients"].value if centres.size else centres
        guesses[0]["mean"] = Level(guesses[0]["mean"].value, spread, centres, begun, "coefficients")
        return guesses

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        spread = jnp.nanstd(self._least_squares(y)[3])
        return first_failure(
            (jnp.sum(~jnp.isnan(y)) <= 2 * self.ar + 2, Status.TOO_FEW_ROWS),
            (spread <= 10 * linalg.epsilon(y) * jnp.nanmax(jnp.abs(y)), Status.EXACT_FIT),
        )

    def is_degenerate(self, params: Params, y: Float[Array, "*N T 1"]) -> Bool[Array, ""]:
        variances = params["noise_var"]
        if not self._axes("noise_var"):
            return variances < _VANISHED * jnp.nanvar(jnp.diff(y, axis=-2))
        rows = chains.stationary(params["transition"]) * jnp.sum(~jnp.isnan(y))
        least = jnp.where(rows < _FEW_ROWS, _SMALL, _VANISHED)
        return (variances < least * variances.max()).any() | (
            variances.max() < _VANISHED * jnp.nanvar(jnp.diff(y, axis=-2))
        )

    def in_order(self, params: Params) -> Params:
        order = jnp.argsort(params[_SWITCHES[self.switching[0]]].reshape(self.regimes, -1)[:, 0])
        moved = {name: x[order] for name, x in params.items() if self._axes(name)}
        return params | moved | {"transition": params["transition"][order][:, order]}

    def entry_names(self, name: str, series: tuple[str, ...]) -> list[str] | None:
        if name != "coefficients":
            return None
        ends = [f"[{k}]" for k in range(self.regimes)] if self._axes(name) else [""]
        return [f"{x}{end}" for end in ends for x in self.regressor_names]

    @property
    def _depth(self) -> int:
        return self.ar + 1 if {"mean", "regressors"} & set(self.switching) else 1

    def _axes(self, name: str) -> tuple[int, ...]:
        return (self.regimes,) * (name in map(_SWITCHES.get, self.switching))

    def _least_squares(self, y: Data) -> tuple[Array, Array, Array, Float[Array, " T"]]:
        """The regressors' slopes, centres and deviations, and y less their effect."""
        if self.regressors is None:
            return y[0, :0], y[0, :0], y[0, :0], y[:, 0]
        X, seen = jnp.asarray(self.regressors[: len(y)], y.dtype), ~jnp.isnan(y)
        centres, scales = jnp.mean(X, 0, where=seen), jnp.std(X, 0, where=seen)
        scales = jnp.where(scales > 0, scales, 1)
        Z = (X - centres) / scales * seen
        slopes = linalg.solve(Z.T @ Z, Z.T @ jnp.nan_to_num(y - jnp.nanmean(y)))[:, 0] / scales
        return slopes, centres, scales, y[:, 0] - X @ slopes


def _staying(regimes: int, chance: float) -> np.ndarray:
    if regimes == 1:
        return np.ones((1, 1))
    return np.where(np.eye(regimes, dtype=bool), chance, (1 - chance) / (regimes - 1))


def _autoregression(z: Float[Array, " T"], order: int) -> Float[Array, " p"]:
    """By Yule and Walker's equations."""
    if not order:
        return z[:0]
    z = jnp.pad(jnp.nan_to_num(z), (0, order))
    products = jnp.stack([z[lag:] @ z[: len(z) - lag] for lag in range(order + 1)])
    return linalg.solve(
        products[abs(np.arange(order) - np.arange(order)[:, None])], products[1:, None]
    )[:, 0]
