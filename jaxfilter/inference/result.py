"""What `jf.fit` returns."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter import verbs
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import whole_number
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module, by_numpy, internal, replace, static
from jaxfilter.core.results import Result
from jaxfilter.core.status import WARNINGS, Status
from jaxfilter.core.types import Data, Key
from jaxfilter.families.family import Family, Params
from jaxfilter.inference.diagnostics import Test, diagnose
from jaxfilter.inference.summary import summarise
from jaxfilter.models.binding import bound


class Fit(Module):
    """The estimates, how the search ended, and the fitted `model` with its data.

    After a failure under `jit` or `vmap`, the estimates are NaN and `status` says why.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> fit = jf.fit(jf.Structural(), y)
        >>> table = fit.summary()
        >>> fit.forecast(4).mean.shape, list(fit.components())
        ((4, 1), ['trend', 'signal'])
    """

    _params: Params
    _errors: Params
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    observations: Int[Array, ""]
    model: Model
    family: Family | None
    y: Data
    method: Method
    key: Key
    covariates: Covariates
    free_parameters: int = static()
    fixed: tuple[str, ...] = static()  # the names of the parameters that were held
    names: tuple[str, ...] = internal(default=())

    @property
    def params(self) -> Params:
        return {name: self._params[name] for name in self.names}

    @property
    def standard_errors(self) -> Params:
        """From the observed information. NaN at a bound or if undetermined, and 0 if fixed."""
        return {name: self._errors[name] for name in self.names}

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def abic(self) -> Float[Array, ""]:
        return -2 * self.log_likelihood

    @property
    def aic(self) -> Float[Array, ""]:
        """To compare models with different diffuse states, use `jf.select`."""
        return self.abic + 2 * self.free_parameters

    def forecast(
        self, steps: int, *, quantiles: Sequence[float] = (), inputs: Any = None, times: Any = None
    ) -> Result:
        """The next `steps` observations, at the fitted parameters.

        Args:
            steps: How far to look ahead.
            inputs, times: Those of the `steps` ahead, if the fit had them.
            quantiles: As for `jf.filter`.

        Returns:
            A `jf.Result`, whose `mean` is (steps, n).
        """
        steps = whole_number("steps", steps)
        whole = self._single.covariates.followed_by(inputs, times, steps, self.y.dtype)
        return verbs.forecast(
            bound(self._unbound, whole, self.y.dtype),
            self.y,
            steps,
            self.method,
            key=self.key,
            quantiles=quantiles,
        )

    def components(self, *, quantiles: Sequence[float] = ()) -> dict[str, Result]:
        """The family's read-outs given all the data: each component, and their sum as "signal".

        Args:
            quantiles: As for `jf.filter`.

        Returns:
            A `jf.Result` for each name, whose `mean` is (T,).
        """
        names, _, smoothed = self._smoothed(quantiles)
        return {name: _column(smoothed, at) for at, name in enumerate(names)}

    def coefficients(self) -> dict[str, tuple[Float[Array, ""], Float[Array, ""]]]:
        """The estimate and standard error of each regressor's coefficient."""
        if not self._family("coefficients").coefficients(self._single.params):
            return {}
        names, regressors, smoothed = self._smoothed(())
        means, errors = smoothed.mean[-1, len(names) :], smoothed.std[-1, len(names) :]
        return dict(zip(regressors, zip(means, errors, strict=True), strict=True))

    def filled(self) -> Result:
        """For a `VARMA`, `y` with each missing value estimated from all the data."""
        if not self._family("filled gaps").noiseless:
            raise TypeError(f"{self.family} has noise, so it fills no gaps as jf.VARMA does")
        model: Any = self._model
        smoothed = verbs.smooth(model, self.y, self.method, key=self.key, readout=model.observation)
        return _with_known(smoothed, model.observation_offset, self.y)

    def impulse_responses(
        self, steps: int, *, orthogonal: bool = False
    ) -> Float[Array, "steps+1 n n"]:
        """`VARMA.impulse_responses` at the estimates.

        Args:
            steps: The last lag.
            orthogonal: Whether the shocks are the columns of a Cholesky factor.

        Returns:
            A (steps + 1, n, n) array.
        """
        family = self._family("impulse responses")
        return family.impulse_responses(self._single.params, steps, orthogonal=orthogonal)

    def residuals(self) -> Float[Array, "T n"]:
        """Standardised one-step errors. NaN for a value missing or spent on a diffuse state."""
        return self._filtered().residuals

    def diagnostics(self) -> dict[str, Test]:
        """Tests of the residuals, by name. With several series, each name ends in its column."""
        if not self.method.gaussian or "residuals" not in (extras := self._filtered().extras):
            return {}
        lags, fitted = self.family.ljung_box_lags() if self.family else (10, None)
        columns = np.asarray(extras["residuals"], float).T
        if fitted is None:
            fitted = max(self.free_parameters // len(columns) - 1, 0)  # the scale costs none
        return {
            name + (f"[{at}]" if len(columns) > 1 else ""): test
            for at, column in enumerate(columns)
            for name, test in diagnose(column, lags, fitted).items()
        }

    def summary(self) -> str:
        """A table of the estimates, the criteria and the residual tests."""
        usable = Status(int(self._single.status)) in (Status.OK, *WARNINGS)
        coefficients = self.coefficients() if usable and self.family else {}
        return summarise(self, coefficients, self.diagnostics() if usable else {})

    def __str__(self) -> str:
        return repr(self) if is_traced(self) or jnp.ndim(self.status) else self.summary()

    def __repr__(self) -> str:
        shown = f"params={self.params}, log_likelihood={self.log_likelihood}, status={self.status}"
        return f"Fit({shown})"

    @property
    def _single(self) -> "Fit":
        if jnp.ndim(self.status):
            raise ValueError(
                "this holds a batch of fits; pick one with jax.tree.map(lambda x: x[i], fits), "
                "or map over them with jf.batch"
            )
        return self

    @property
    def _model(self) -> Model:
        return bound(self._unbound, self.covariates, self.y.dtype)

    @property
    def _unbound(self) -> Model:
        """A family knows the model's zeros even while tracing."""
        return self._single.model if self.family is None else self.family.build(self._single.params)

    def _family(self, wanted: str) -> Family:
        if self.family is None:
            raise TypeError(f"only the fit of a family has {wanted}; others have fit.model")
        return self.family

    def _filtered(self) -> Result:
        return verbs.filter(self._model, self.y, self.method, key=self.key, save="mean")

    def _smoothed(self, quantiles: Sequence[float]) -> tuple[list[str], list[str], Result]:
        """The names of the read-outs and of the coefficients, and all of them in that order."""
        family, params = self._family("components"), self._single.params
        named, constant = family.readouts(params), family.coefficients(params)
        if not (rows := [*named.values(), *constant.values()]):
            raise TypeError(f"{family} has no components, as jf.Structural has; use fit.model")
        xp: Any = jnp if is_traced(rows) else np
        readout = xp.stack(xp.broadcast_arrays(*map(xp.asarray, rows)), axis=-2)
        readout = readout[: len(self.y)] if readout.ndim == 3 else readout
        options: Any = {"key": self.key, "save": "var", "quantiles": quantiles, "readout": readout}
        return [*named], [*constant], verbs.smooth(self._model, self.y, self.method, **options)


@jax.jit
def _with_known(smoothed: Result, offset: Array | None, y: Data) -> Result:
    """Add the mean back, and make what was observed exact."""
    gap = jnp.isnan(y)
    assert smoothed.cov is not None and smoothed.var is not None
    mean, var = (
        jnp.where(gap, smoothed.mean + (0 if offset is None else offset), y),
        smoothed.var * gap,
    )
    return replace(smoothed, mean=mean, var=var, cov=smoothed.cov * (gap[..., None] & gap[:, None]))


def _column(result: Result, at: int) -> Result:
    rows = {name: getattr(result, name) for name in ("mean", "var", "quantiles")}
    return replace(
        result, **jax.tree.map(lambda array: by_numpy(lambda _, x: x[:, at], array), rows)
    )
