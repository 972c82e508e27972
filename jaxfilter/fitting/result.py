"""What `jf.fit` returns."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter import verbs
from jaxfilter.core.checks import is_traced
from jaxfilter.core.method import Key, Method, Rows
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module, by_numpy, replace, static
from jaxfilter.core.results import Result
from jaxfilter.core.status import DOUBTS, Status
from jaxfilter.fitting.diagnostics import Test, diagnose
from jaxfilter.fitting.summary import summarise
from jaxfilter.models.family import Family, Params
from jaxfilter.models.structural import Structural
from jaxfilter.models.varma import VARMA

FamilyT = TypeVar("FamilyT", bound=Family)


class Fit(Module):
    """The estimates, how the search ended, and the fitted `model` with its data.

    After a failure under `jit` or `vmap`, the estimates are NaN and `status` says why.
    """

    _params: Params
    _errors: Params
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    observations: Int[Array, ""]
    model: Model
    family: Family | None
    y: Rows
    method: Method
    key: Key
    free_parameters: int = static()
    _fixed: tuple[str, ...] = static()
    _names: tuple[str, ...] = static(default=())

    @property
    def params(self) -> Params:
        return {name: self._params[name] for name in self._names}

    @property
    def standard_errors(self) -> Params:
        """From the observed information. NaN at a bound or if undetermined, and 0 if fixed."""
        return {name: self._errors[name] for name in self._names}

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

    def forecast(self, steps: int, *, quantiles: Sequence[float] = ()) -> Result:
        """The next `steps` observations, at the fitted parameters."""
        return verbs.forecast(
            self._model, self.y, steps, self.method, key=self.key, quantiles=quantiles
        )

    def components(self, *, quantiles: Sequence[float] = ()) -> dict[str, Result]:
        """Each component of a `Structural` given all the data, and their sum as "signal"."""
        names, smoothed = self._smoothed(quantiles)
        return {name: _column(smoothed, at) for at, name in enumerate(names)}

    def coefficients(self) -> dict[str, tuple[Float[Array, ""], Float[Array, ""]]]:
        """The estimate and standard error of each regressor's coefficient."""
        regressors = self._structural.regressor_names
        if not regressors:
            return {}
        names, smoothed = self._smoothed(())
        means, errors = smoothed.mean[-1, len(names) :], smoothed.std[-1, len(names) :]
        return dict(zip(regressors, zip(means, errors, strict=True), strict=True))

    def filled(self) -> Result:
        """For a `VARMA`, `y` with each missing value estimated from all the data."""
        self._family_of(VARMA, "fills gaps")
        model: Any = self._model
        smoothed = verbs.smooth(model, self.y, self.method, key=self.key, readout=model.observation)
        return _with_known(smoothed, self._params.get("mean", 0), self.y)

    def impulse_responses(
        self, steps: int, *, orthogonal: bool = False
    ) -> Float[Array, "steps+1 n n"]:
        """`VARMA.impulse_responses` at the estimates."""
        family = self._family_of(VARMA, "has impulse responses")
        return family.impulse_responses(self._single.params, steps, orthogonal=orthogonal)

    def residuals(self) -> Float[Array, "T n"]:
        """Standardised one-step errors. NaN for a value missing or spent on a diffuse state."""
        return self._filtered().residuals

    def diagnostics(self) -> dict[str, Test]:
        """Tests of the residuals, by name. With several series, each name ends in its column."""
        if not self.method.gaussian or "residuals" not in (extras := self._filtered().extras):
            return {}
        period = getattr(self.family, "seasonal", None) or 0
        columns = np.asarray(extras["residuals"], float).T
        fitted = max(self.free_parameters // len(columns) - 1, 0)  # the scale costs none
        fitted = self.family.p + self.family.q if isinstance(self.family, VARMA) else fitted
        return {
            name + (f"[{at}]" if len(columns) > 1 else ""): test
            for at, column in enumerate(columns)
            for name, test in diagnose(column, max(10, int(2 * period)), fitted).items()
        }

    def summary(self) -> str:
        """A table of the estimates, the criteria and the residual tests."""
        usable = Status(int(self._single.status)) in (Status.OK, *DOUBTS)
        regression = usable and isinstance(self.family, Structural)
        return summarise(
            self, self.coefficients() if regression else {}, self.diagnostics() if usable else {}
        )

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
        """A family knows the model's zeros even while tracing."""
        return self._single.model if self.family is None else self.family.build(self._single.params)

    @property
    def _structural(self) -> Structural:
        return self._family_of(Structural, "has components")

    def _family_of(self, kind: type[FamilyT], offer: str) -> FamilyT:
        if not isinstance(self.family, kind):
            raise TypeError(f"only a fit of jf.{kind.__name__} {offer}; others have fit.model")
        return self.family

    def _filtered(self) -> Result:
        return verbs.filter(self._model, self.y, self.method, key=self.key, save="mean")

    def _smoothed(self, quantiles: Sequence[float]) -> tuple[list[str], Result]:
        """The components, and after them the regression coefficients."""
        family, model = self._structural, self._model
        weights, size = family._readout(self.y.dtype), family.state_size
        rows = [*weights.values(), *np.eye(size)[size - len(family.regressor_names) :]]
        xp: Any = jnp if is_traced(rows) else np
        readout = xp.stack(xp.broadcast_arrays(*rows), axis=-2)
        readout = readout[: len(self.y)] if readout.ndim == 3 else readout
        return list(weights), verbs.smooth(
            model,
            self.y,
            self.method,
            key=self.key,
            save="var",
            quantiles=quantiles,
            readout=readout,
        )


@jax.jit
def _with_known(smoothed: Result, offset: Array, y: Rows) -> Result:
    """Add the mean back, and make what was observed exact."""
    gap = jnp.isnan(y)
    assert smoothed.cov is not None and smoothed.var is not None
    mean, var = jnp.where(gap, smoothed.mean + offset, y), smoothed.var * gap
    return replace(smoothed, mean=mean, var=var, cov=smoothed.cov * (gap[..., None] & gap[:, None]))


def _column(result: Result, at: int) -> Result:
    rows = {name: getattr(result, name) for name in ("mean", "var", "quantiles")}
    return replace(
        result, **jax.tree.map(lambda array: by_numpy(lambda _, x: x[:, at], array), rows)
    )
