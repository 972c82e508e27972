"""What `jf.fit` returns."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter import verbs
from jaxfilter.backend.derivatives import only_derivative, without_derivative
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import Labelled, Labels, Summary, with_labels
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.results import Moments, Result
from jaxfilter.core.sequences import part_of
from jaxfilter.core.status import WARNINGS, Status
from jaxfilter.core.types import Data, Key
from jaxfilter.families.family import Family, Params
from jaxfilter.inference import readouts
from jaxfilter.inference.auxiliary import flagged, named_residuals
from jaxfilter.inference.diagnostics import Test, tests_of
from jaxfilter.inference.minimise import MOST_MEASURED
from jaxfilter.inference.news import News, news_of
from jaxfilter.inference.starts import Template, in_users_form
from jaxfilter.inference.summary import Row, rows_of, summarise
from jaxfilter.inference.uncertainty import (
    Estimates,
    response_deviations,
    robust_errors,
)
from jaxfilter.inference.updating import Beside, reaching_ahead, with_more_rows
from jaxfilter.models.binding import bound
from jaxfilter.models.regimes.autoregression import SwitchingAutoregression
from jaxfilter.models.regimes.base import RegimeModel


class Fit(Labelled):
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
    _correlation: Float[Array, "n n"] | None  # of the free entries, in the order of their names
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
    diffuse_states: int = static()
    history: Float[Array, " max_steps"] | None = None  # for estimators that keep one
    template: Template | None = None  # if `start` was a pytree
    lengths: tuple[int, ...] = static(default=())  # of the sequences, if there were many
    names: tuple[str, ...] = internal(default=())
    _is_carried: bool = internal(default=False)  # to data that it was not fitted to
    builder: Any = internal(default=None, role="transient")  # the user's function, if no family

    @property
    def params(self) -> Any:
        """A dict by name, or a pytree like `start`."""
        return in_users_form(self.template, {name: self._params[name] for name in self.names})

    @property
    def standard_errors(self) -> Any:
        """From the observed information. NaN at a bound or if undetermined, and 0 if fixed."""
        errors = {name: self._errors[name] for name in self.names}
        if is_traced(self._params):
            params = without_derivative(self._params, "a fit's standard errors have no derivative")
            errors = {name: x + only_derivative(params[name]) for name, x in errors.items()}
        return in_users_form(self.template, errors)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `status` is OK."""
        return self.status == Status.OK

    @property
    def abic(self) -> Float[Array, ""]:
        """-2 × the log-likelihood."""
        return -2 * self.log_likelihood

    @property
    def aic(self) -> Float[Array, ""]:
        """To compare models with different diffuse states, use `jf.select`."""
        return self.abic + 2 * self.free_parameters

    @property
    def aicc(self) -> Float[Array, ""]:
        """AIC for a small sample: the values not spent on diffuse states, nor conditioned on."""
        k, left = self.free_parameters, self._sample_size - self.free_parameters - 1
        return self.aic + 2 * k * (k + 1) / jnp.maximum(left, 0) if k else self.aic

    @property
    def bic(self) -> Float[Array, ""]:
        """Its sample is that of `aicc`."""
        return self.abic + self.free_parameters * jnp.log(self._sample_size)

    def forecast(
        self,
        steps: int,
        *,
        quantiles: Sequence[float] = (),
        inputs: Any = None,
        times: Any = None,
        regressors: Any = None,
        exposure: Any = None,
    ) -> Result:
        """The next `steps` observations, at the fitted parameters.

        Args:
            steps: How far to look ahead.
            inputs, times: Those of the `steps` ahead, if the fit had them.
            regressors, exposure: Likewise, unless the family already holds them. Columns are
                matched by name, and rows by date, where they have those.
            quantiles: As for `jf.filter`.

        Returns:
            A `jf.Result`, whose `mean` is (steps, n).
        """
        steps = whole_number("steps", steps)
        beside = Beside(regressors, exposure, inputs, times)
        family, covariates = reaching_ahead(self._of_one, steps, beside)
        model = self.model if family is None else family.build(self.params)
        model = bound(model, covariates, self.y.dtype)
        ahead = verbs.forecast(model, self.y, steps, self.method, key=self.key, quantiles=quantiles)
        return with_labels(ahead, self.labels, data=self.y, is_forecast=True)

    def append(
        self,
        y: Any,
        *,
        inputs: Any = None,
        times: Any = None,
        regressors: Any = None,
        exposure: Any = None,
    ) -> "Fit":
        """The same estimates on more data, with no search.

        Args:
            y: The time steps that follow. With dates, absent periods are inserted, and a value for
                a date that the fit has replaces the old one.
            inputs, times, regressors, exposure: Those of the new time steps, as for `forecast`.

        Returns:
            A `jf.Fit` of all the data. Its `params` and `standard_errors` are unchanged.
        """
        beside = Beside(regressors, exposure, inputs, times)
        y, labels, family, covariates = with_more_rows(self._of_one, y, beside)
        if family and family.noiseless and not is_traced(y):
            family.check(y)
        return self._on(y, labels, family, covariates)

    def sequence(self, index: int) -> "Fit":
        """Of a fit to a `jf.Sequences`, the same estimates on one of them.

        Args:
            index: Its place, from 0.

        Returns:
            A `jf.Fit`, to forecast with or to look into.
        """
        if not self._single.lengths:
            raise TypeError("this is a fit to one sequence, not to a jf.Sequences")
        index = whole_number("index", index, -len(self.lengths), len(self.lengths) - 1)
        y, covariates = part_of(self.y, self.covariates, self.lengths, index)
        labels = self.labels.of_sequences[index] if self.labels.of_sequences else self.labels
        return self._on(y, labels, self.family, covariates)

    def news(self, later: Any, *, series: int | str, at: Any) -> News:
        """How much each new or revised value moves the estimate of one value, such as a nowcast.

        Args:
            later: A later vintage of `y`, with dates or from the same first row.
            series: The name or the place of the column to estimate.
            at: Its date, as "2016-09" or "2016Q3", or its row. It may be after the data.

        Returns:
            The estimates `before` and `after`, and the `impacts` that add up to their difference.
        """
        if not self._family("news").noiseless:
            raise TypeError(
                f"{self.family} fills no gaps, so it has no news as jf.DynamicFactor has"
            )
        return news_of(
            self._model, self.y, self.labels, later, series, at, self._family("news").check
        )

    def components(
        self, *, quantiles: Sequence[float] = (), centred: bool | None = None
    ) -> dict[str, Result]:
        """The family's read-outs given all the data: each component, and their sum as "signal".

        Args:
            quantiles: As for `jf.filter`.
            centred: Whether regressors count from their means, whose effect then joins the trend.
                That keeps both bands narrow. It is the default for all but `jf.Structural`.

        Returns:
            A `jf.Result` for each name, whose `mean` is (T,), or (T, k) for k factors or states.
        """
        family = self._family("components")
        return readouts.components(self, family, self._model, quantiles, centred)

    def coefficients(self, *, over_time: bool = False) -> dict[str, tuple[Array, Array]]:
        """The estimate and standard error of each regressor's coefficient.

        Args:
            over_time: Give them for each time step, and not only the last, as they may drift.

        Returns:
            A pair for each name.
        """
        family, params = self._family("coefficients"), self._single.params
        if regressors := list(family.estimated_coefficients()):
            shape = len(self.y), len(regressors)
            both = params["coefficients"], self._errors["coefficients"]
            means, errors = (jnp.broadcast_to(x, shape) for x in both)
        elif family.coefficients(params):
            names, regressors, smoothed = readouts.smoothed(self, family, self._model)
            means, errors = smoothed.mean[:, len(names) :], smoothed.std[:, len(names) :]
        else:
            return {}
        means, errors = (means.T, errors.T) if over_time else (means[-1], errors[-1])
        return dict(zip(regressors, zip(means, errors, strict=True), strict=True))

    def estimates(self, *, robust: bool = False) -> dict[str, Row]:
        """Each parameter's entries and each coefficient, by the name that the summary gives it.

        Args:
            robust: Use sandwich errors, which allow for noise that is not as the model says.

        Returns:
            The `estimate`, `standard_error`, `z` and two-sided `p_value` of each.
        """
        names = self._single.names
        params, errors = ({name: x[name] for name in names} for x in (self._params, self._errors))
        coefficients = self.coefficients() if self.family and not self.lengths else {}
        if flag("robust", robust):
            # The curvature of one sample does not go with the scores of another.
            if self.free_parameters and (self._is_carried or self.lengths):
                raise ValueError(
                    "robust errors need a fit to just these data, not one to many sequences or "
                    "one that was appended to"
                )
            estimates = self._estimates if self.free_parameters else None
            errors, coefficients = robust_errors(self, self._model, estimates, errors, coefficients)
        return rows_of(self, params, errors, coefficients)

    def filled(self) -> Result:
        """For `VARMA`, `ARIMA` or `DynamicFactor`: `y`, with each gap estimated from all of it."""
        if not self._family("filled gaps").noiseless:
            raise TypeError(f"{self.family} has noise, so it fills no gaps as jf.VARMA does")
        return readouts.filled(self, self._model)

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

    def impulse_response_bands(
        self, steps: int, coverage: float = 0.95, *, orthogonal: bool = False
    ) -> tuple[Float[Array, "steps+1 n n"], Float[Array, "steps+1 n n"]]:
        """The central interval of each impulse response, by the delta method.

        Args:
            steps, orthogonal: As for `impulse_responses`.
            coverage: The probability inside it.

        Returns:
            The lower and upper ends.
        """
        centre = self.impulse_responses(steps, orthogonal=orthogonal)
        spread = response_deviations(steps, orthogonal, self._estimates, self.family)
        return Moments(centre, jnp.where(self.converged, spread**2, jnp.nan)).interval(coverage)[:2]  # type: ignore[return-value]

    def variance_decomposition(self, steps: int) -> Float[Array, "steps n n"]:
        """What share of a forecast's error variance comes from each orthogonal shock.

        Args:
            steps: The longest forecast.

        Returns:
            At [h, i, j], the share of shock j in series i, h + 1 time steps ahead.
        """
        responses = self.impulse_responses(whole_number("steps", steps) - 1, orthogonal=True)
        totals = jnp.cumsum(responses**2, 0)
        return totals / totals.sum(2, keepdims=True)

    def regimes(self) -> Float[Array, "T K"]:
        """For a model with regimes, the probability of each, given all the data."""
        if not isinstance(model := self._model, RegimeModel):
            raise TypeError("this model has no regimes, as jf.MarkovSwitching has")
        return verbs.smooth(model, self.y, self.method, key=self.key, save="mean").regimes

    def residuals(self) -> Float[Array, "T n"]:
        """Standardised one-step errors. NaN for a value missing or spent on a diffuse state."""
        return self._filtered().residuals

    def auxiliary_residuals(self) -> dict[str, Float[Array, "T *k"]]:
        """Each smoothed noise over its own deviation, by name. Those of `y` are under "noise".

        Past about 3, one points to an outlier in that time step, or to a break on the way to it.
        A component with several noises has a column for each.
        """
        names = self.family.noise_names(self._single.params) if self.family else []
        return named_residuals(self._model, self.y, names, [f"noise{x}" for x in self._columns])

    def diagnostics(self, lags: int | None = None) -> dict[str, Test]:
        """Tests of the residuals. With several series, each name ends in its column.

        Args:
            lags: For the Ljung-Box test, up to half the residuals. By default 10, or two seasons.

        Returns:
            The `statistic` and `p_value` of each test, by name.
        """
        method = self.method
        extras = self._filtered().extras if method.gaussian or method.has_residuals else {}
        if "residuals" not in extras:
            return {}
        return tests_of(self, np.asarray(extras["residuals"], float), lags)

    def summary(
        self, *, robust: bool = False, lags: int | None = None, auxiliary: bool = False
    ) -> str:
        """A table of the estimates, the criteria and the residual tests.

        Args:
            robust: As for `estimates`.
            lags: As for `diagnostics`.
            auxiliary: Also list the outliers and breaks that `auxiliary_residuals` point to.

        Returns:
            Plain text.
        """
        if Status(int(self._single.status)) not in (Status.OK, *WARNINGS):
            return Summary(summarise(self, {}, {}, [], robust))
        flags = flagged(self.auxiliary_residuals()) if auxiliary else []
        tests = {} if self.lengths else self.diagnostics(lags)
        for at, column in enumerate(self._columns):
            tests = {name.replace(f"[{at}]", column): test for name, test in tests.items()}
        return Summary(summarise(self, self.estimates(robust=robust), tests, flags, robust))

    def __str__(self) -> str:
        return repr(self) if is_traced(self) or jnp.ndim(self.status) else str(self.summary())

    def _repr_html_(self) -> str:
        return Summary(self)._repr_html_()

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
    def _of_one(self) -> "Fit":
        if self._single.lengths:
            raise ValueError("this is a fit to many sequences; pick one with fit.sequence(i)")
        return self

    @property
    def _sample_size(self) -> Float[Array, ""]:
        size = self.observations - self.diffuse_states
        if isinstance(self.model, SwitchingAutoregression):
            size = self.model.counted(self.y).reshape(*jnp.shape(size), -1).sum(-1)
        return size.astype(self.y.dtype)

    @property
    def _columns(self) -> list[str]:
        """What follows a name to say which series it is of."""
        names = self.labels.series or range(self.y.shape[-1])
        return [f"[{name}]" if len(names) > 1 else "" for name in names]

    @property
    def _estimates(self) -> Estimates:
        if self._correlation is None:
            raise ValueError(
                f"this needs the curvature, which is measured for 1 to {MOST_MEASURED} free "
                f"parameters; the fit has {self.free_parameters:,}"
            )
        free = {name: x for name, x in self._params.items() if name not in self.fixed}
        held, errors = {n: self._params[n] for n in self.fixed}, {n: self._errors[n] for n in free}
        return Estimates(free, held, errors, self._correlation)

    @property
    def _model(self) -> Model:
        return bound(self._unbound, self._of_one.covariates, self.y.dtype)

    @property
    def _unbound(self) -> Model:
        """A family knows the model's zeros even while tracing."""
        return self._single.model if self.family is None else self.family.build(self._single.params)

    def _on(self, y: Data, labels: Labels, family: Any, covariates: Covariates) -> "Fit":
        """The same estimates on other data."""
        model = self.model if family is None else family.build(self.params)
        whole = bound(model, covariates, y.dtype)
        return replace(
            self,
            log_likelihood=verbs.log_likelihood(whole, y, self.method, key=self.key),
            observations=(~jnp.isnan(y)).sum() if is_traced(y) else np.sum(~np.isnan(y)),
            model=model,
            family=family,
            y=jax.device_put(y),
            covariates=covariates,
            diffuse_states=whole.diffuse_states,
            lengths=(),
            _is_carried=True,
            labels=labels,
            builder=self.builder,
        )

    def _family(self, wanted: str) -> Family:
        if self.family is None:
            raise TypeError(f"only the fit of a family has {wanted}; others have fit.model")
        return self.family

    def _filtered(self) -> Result:
        return verbs.filter(self._model, self.y, self.method, key=self.key, save="mean")
