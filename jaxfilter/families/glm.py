"""`jf.DynamicGLM`: counts, shares or sizes whose mean follows another family's signal."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import one_of, real_array
from jaxfilter.core.labels import as_table, index_of
from jaxfilter.core.loops import PerStep, all_rows, window
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.timeline import Timeline
from jaxfilter.core.types import Data
from jaxfilter.families.additive import as_family
from jaxfilter.families.constraints import Precision
from jaxfilter.families.family import Change, Columns, Family, Params, read_params
from jaxfilter.models.glm import KINDS, LinearGLM, Response
from jaxfilter.models.linear import LinearGaussian

_SHAPES = {"negative_binomial": "dispersion", "gamma": "shape"}
# In starts, the noise of a linked value is taken to be no less than this share of the expected.
_LEAST_NOISE = 0.01


class DynamicGLM(Family):
    """y has the mean `exposure` × exp θ, or for a binomial, `exposure` / (1 + exp -θ).

    The signal θ is `family` without its white noise, so a sum has no `noise_var`. A negative
    binomial adds the parameter `dispersion`, and a gamma `shape`, as in `jf.dist`.

    Args:
        family: Components, or any family of linear Gaussian models.
        distribution: "poisson", "binomial", "negative_binomial" or "gamma".
        exposure: A number, or one for each time step, those of a forecast included. For a
            binomial it is the number of trials. The default is 1.

    Example:
        >>> list(jf.DynamicGLM(jf.components.Trend(), "negative_binomial").parameters(1))
        ['trend_var', 'dispersion']
    """

    family: Family
    distribution: str = static()
    exposure: Float[Array, "*T"]
    row_index: Any = internal(default=None, role="transient")

    def __init__(self, family: Any, distribution: str = "poisson", exposure: Any = None) -> None:
        self._set(
            family=as_family(family), distribution=one_of("distribution", distribution, KINDS)
        )
        if not isinstance(self.family, Family):
            raise TypeError(f"family must be components or a family; got {type(family).__name__}")
        self._set(row_index=index_of(exposure := as_table(exposure)))
        exposure = real_array("exposure", 1 if exposure is None else exposure)
        if exposure.ndim > 2:
            raise ValueError(f"exposure must have shape (T,) or (T, n); got {exposure.shape}")
        if not is_traced(exposure):
            values, is_trials = np.atleast_1d(exposure), distribution == "binomial"
            for at in np.argwhere(~(values >= 0) | np.isinf(values) | is_trials & (values % 1 > 0)):
                raise ValueError(
                    f"exposure must be {'a whole number, ' * is_trials}0 or more; got "
                    f"{values[tuple(at)]:g} in row {at[0]}"
                )
        self._set(exposure=exposure[:, None] if exposure.ndim == 1 else exposure)

    def __repr__(self) -> str:
        return f"DynamicGLM({self.family}, {self.distribution!r})"

    def parameters(self, series: int) -> Params:
        own = {n: p for n, p in self.family.parameters(series).items() if n not in self._left_out}
        start: Any = np.ones(())
        return own | ({self._shape: Precision(start)} if self._shape else {})

    def build(self, params: Params) -> LinearGLM:
        if self._shape and self._shape not in params:
            read_params(self, params)
        linear = self.family.build(self._of_signal(params))
        if not isinstance(linear, LinearGaussian):
            raise TypeError(
                f"the signal of a DynamicGLM must be linear and normal; got {self.family}"
            )
        shape = real_array(self._shape, params[self._shape]) if self._shape else None
        return LinearGLM(linear, self.response(shape))

    def initial_guesses(self, y: Data, fixed: Params) -> list[Params]:
        """Those of the signal's family on the linked values, whose noise gives the shape."""
        response = window(self.response(jnp.ones((), y.dtype) * 1e6), 0, len(y))
        response, counts, seen = replace(response, exposure=all_rows(response.exposure)).where_seen(
            y
        )
        linked = response.linked(counts)
        usual = jnp.mean(1 / response.slopes(linked, counts)[1], where=seen)
        # Equal values are no exact fit here, as the distribution has noise of its own.
        wobble = jnp.sqrt(_LEAST_NOISE * usual) * jnp.cos(jnp.arange(len(y), dtype=y.dtype) ** 2)
        held = {name: value for name, value in fixed.items() if name != self._shape}
        guesses = self.family.initial_guesses(
            jnp.where(seen, linked + wobble[:, None], jnp.nan), held
        )

        def own(guess: Params) -> Params:
            noise = guess["noise_var"] if self._left_out else 0.1
            kept = {name: x for name, x in guess.items() if name not in self._left_out}
            excess = jnp.maximum(noise - usual, noise / 10)
            return kept | ({self._shape: 1 / excess} if self._shape else {})

        return list(map(own, guesses))

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        is_flat = self.distribution == "gamma" and jnp.nanmin(y) == jnp.nanmax(y)
        return first_failure(
            (is_flat & (self.exposure.min() == self.exposure.max()), Status.EXACT_FIT)
        )

    def covering(self, timeline: Timeline) -> Self:
        return replace(self, family=self.family.covering(timeline))

    def with_columns(self, change: Change) -> Self:
        own = Columns("exposure", self.exposure, (), self.row_index)
        exposure = change(own) if self.exposure.ndim else self.exposure
        return replace(self, family=self.family.with_columns(change), exposure=exposure)

    def check(self, y: Float[np.ndarray, "T n"]) -> None:
        self.response(None).check(y)
        self.family.check(y)

    def readouts(self, params: Params) -> dict[str, Float[Array, "*T d"]]:
        return self.family.readouts(self._of_signal(params))

    def centred_readouts(self, params: Params, rows: int) -> dict[str, Float[Array, "*T d"]]:
        return self.family.centred_readouts(self._of_signal(params), rows)

    def coefficients(self, params: Params) -> dict[str, Float[Array, " d"]]:
        return self.family.coefficients(self._of_signal(params))

    def estimated_coefficients(self) -> tuple[str, ...]:
        return self.family.estimated_coefficients()

    def entry_names(self, name: str, series: tuple[str, ...]) -> list[str] | None:
        return self.family.entry_names(name, series)

    def ljung_box_lags(self) -> tuple[int, int | None]:
        return self.family.ljung_box_lags()

    @property
    def _shape(self) -> str:
        return _SHAPES.get(self.distribution, "")

    @property
    def _left_out(self) -> tuple[str, ...]:
        has_noise = not self.family.noiseless and "noise_var" in self.family.parameters(1)
        return ("noise_var",) * has_noise

    def _of_signal(self, params: Params) -> Params:
        dtype = np.result_type(*(real_array(n, x).dtype for n, x in params.items()), np.float32)
        own = {name: value for name, value in params.items() if name != self._shape}
        return own | {name: np.zeros((), dtype if params else float) for name in self._left_out}

    def response(self, shape: Any) -> Response:
        """The distribution of y given the signal, with this dispersion or shape."""
        exposure = PerStep(self.exposure) if self.exposure.ndim else self.exposure
        return Response(self.distribution, exposure, shape)
