"""`jf.DynamicFactor`: many series that move with a few factors (Bańbura and Modugno 2014)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.core import linalg
from jaxfilter.core.checks import flag, suggestion, whole_number
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.types import Data
from jaxfilter.families import principal
from jaxfilter.families.constraints import Bounded, Parameter, Positive
from jaxfilter.families.factor import em
from jaxfilter.families.factor.layout import WEIGHTS, Group, Layout
from jaxfilter.families.family import Expectation, Family, Params, Sample, read_params
from jaxfilter.families.matrix_constraints import (
    CovarianceMatrix,
    Scaled,
    StableLags,
    refuse_unstable,
)
from jaxfilter.models.linear import LinearGaussian

MOST_SERIES, MOST_FACTORS, MOST_LAGS = 500, 30, 24

Column = int | str


class DynamicFactor(Family):
    """y[t] = μ + Λ f[t] + e[t], where the factors f are a VAR, and each entry of e is an AR(1).

    The parameters are `mean`, `loadings` (n, factors), `ar` (lags, factors, factors), `factor_cov`,
    `idiosyncratic_ar` and `idiosyncratic_var`, all in the units of the data. A block adds
    `loadings_NAME`, `ar_NAME` and `factor_cov_NAME`. The series must be stationary, as growth rates
    are. `jf.EM()` is the quickest way to fit it.

    Args:
        factors: How many all the series load on.
        lags: The order of their VAR.
        quarterly: The names or places of the columns that hold a quarter's growth, in its last
            month. Each is the sum of five unseen monthly rates, with weights 1, 2, 3, 2, 1.
        blocks: For each name, some columns. They get one more factor, with an AR of its own.
        idiosyncratic_ar: With False, e is white noise.

    Example:
        >>> jf.DynamicFactor(2, quarterly=[4]).parameters(5)["loadings"].value.shape
        (5, 2)
    """

    factors: int = static()
    lags: int = static()
    quarterly: tuple[Column, ...] = static()
    blocks: tuple[tuple[str, tuple[Column, ...]], ...] = static()
    idiosyncratic_ar: bool = static()
    names: tuple[str, ...] = internal(default=())
    gappy: tuple[int, ...] | None = internal(default=None)  # between their ends, if that is known

    noiseless: ClassVar[bool] = True

    def __init__(
        self,
        factors: int = 1,
        lags: int = 1,
        *,
        quarterly: Sequence[Column] = (),
        blocks: Mapping[str, Sequence[Column]] | None = None,
        idiosyncratic_ar: bool = True,
    ) -> None:
        if not isinstance(blocks := {} if blocks is None else blocks, Mapping):
            raise TypeError(f"blocks must be a dict of lists of columns; got {blocks!r}")
        factors = whole_number("factors", factors, least=int(not blocks))
        whole_number("the number of factors and blocks", factors + len(blocks), most=MOST_FACTORS)
        self._set(
            factors=factors,
            lags=whole_number("lags", lags, most=MOST_LAGS),
            quarterly=_columns("quarterly", quarterly),
            blocks=tuple((str(n), _columns(f"the block {n!r}", x)) for n, x in blocks.items()),
            idiosyncratic_ar=flag("idiosyncratic_ar", idiosyncratic_ar),
        )

    def __repr__(self) -> str:
        blocks = f", blocks={[name for name, _ in self.blocks]}" * bool(self.blocks)
        return f"DynamicFactor({self.factors}, lags={self.lags}{blocks})"

    def for_sample(self, sample: Sample) -> Self:
        family = replace(self, names=sample.names, gappy=None)
        layout = layout_of(family, sample.series)
        if sample.values is None:
            return family
        observed = ~np.isnan(sample.values)
        for at in range(sample.series):
            name = repr(sample.names[at]) if sample.names else f"column {at}"
            _check_series(name, at in layout.quarterly, observed[..., at], sample.dates)
        starts = (np.diff(observed.astype(int), axis=1, prepend=0) > 0).sum(1)
        return replace(family, gappy=tuple(np.flatnonzero((starts > 1).any(0)).tolist()))

    def check(self, y: Float[np.ndarray, "T n"]) -> None:
        for at in layout_of(self, y.shape[1]).quarterly:
            name = repr(self.names[at]) if self.names else f"column {at}"
            _check_series(name, True, ~np.isnan(y[None, :, at]), None)

    def parameters(self, series: int) -> dict[str, Parameter]:
        ones: Any = np.ones
        found: dict[str, Parameter] = {"mean": Scaled(0 * ones(series), ones(series))}
        for group in layout_of(self, series).groups:
            shape = len(group.series), group.size
            unit: Any = np.eye(group.size)
            found["loadings" + group.suffix] = Scaled(ones(shape), ones(shape))
            found["ar" + group.suffix] = StableLags(
                0 * ones((self.lags, 1, 1)) * unit, unit, sign=1
            )
            found["factor_cov" + group.suffix] = CovarianceMatrix(unit, unit)
        if self.idiosyncratic_ar:
            found["idiosyncratic_ar"] = Bounded(0 * ones(series), -ones(()), ones(()))
        return found | {"idiosyncratic_var": Positive(ones(series))}

    def build(self, params: Params) -> LinearGaussian:
        series = np.size(params.get("mean", ())) or np.size(params.get("idiosyncratic_var", 0))
        params, layout = read_params(self, params, series), layout_of(self, series)
        for name in ("ar" + group.suffix for group in layout.groups):
            refuse_unstable(name, params[name])
        return layout.model(params)

    def initial_guesses(self, y: Float[Array, "N T n"], fixed: Params) -> list[Params]:
        """Each group's factors are principal components of what the groups before it left."""
        (left, centre, scale), observed = principal.standardised(y), ~jnp.isnan(y)
        layout, own = layout_of(self, y.shape[-1]), self.parameters(y.shape[-1])
        is_quarterly = np.isin(np.arange(layout.series), layout.quarterly)
        found: Params = {"mean": Scaled(centre, scale)}
        for group in layout.groups:
            rows = np.array(group.series)
            f = principal.principal_components(left[..., rows], group.size)
            quarter = sum(w * principal.delayed(f, lag) for lag, w in enumerate(WEIGHTS))
            both = [principal.slopes(left[..., rows], x, observed[..., rows]) for x in (quarter, f)]  # type: ignore[arg-type]
            fitted = jnp.where(is_quarterly[rows], quarter @ both[0].T, f @ both[1].T)
            left = left.at[..., rows].add(-fitted * observed[..., rows])
            loadings = jnp.where(is_quarterly[rows, None], both[0], both[1])
            units = scale[rows, None]
            ar, cov = principal.autoregression(f, self.lags, observed.any(-1, keepdims=True))
            found["loadings" + group.suffix] = Scaled(loadings * units, units)
            found["ar" + group.suffix] = replace(
                own["ar" + group.suffix], value=ar, root=linalg.factor(cov)
            )
            found["factor_cov" + group.suffix] = CovarianceMatrix(cov, linalg.factor(cov))
        squares = jnp.maximum(
            (left**2).sum((0, 1)) / observed.sum((0, 1)), 5 * principal.LEAST_NOISE
        )
        persistence = (
            (left * principal.delayed(left, 1)).sum((0, 1)) / observed.sum((0, 1)) / squares
        )
        persistence = jnp.clip(persistence, -0.9, 0.9) * self.idiosyncratic_ar
        variances = (
            scale**2 * squares * (1 - persistence**2) / (layout.months**2).sum(1).astype(y.dtype)
        )
        found |= {"idiosyncratic_ar": persistence} if self.idiosyncratic_ar else {}
        return [found | {"idiosyncratic_var": Positive(variances)}]

    def expectation(self, params: Params, y: Float[Array, "N T n"], inputs: Any) -> Expectation:
        return em.expectation(layout_of(self, y.shape[-1], self.gappy), params, y)

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        return principal.varying(y)

    def redundancy(self) -> tuple[int, tuple[str, ...]]:
        ends = "", *(f"_{name}" for name, _ in self.blocks)
        scaled = (name + end for name in ("loadings", "factor_cov") for end in ends)
        return self.factors**2 + len(self.blocks), (*scaled, *["ar"] * (self.factors > 1))

    def state_groups(self) -> dict[str, dict[str, int]]:
        names = [f"factor[{at}]" for at in range(self.factors)] + [name for name, _ in self.blocks]
        return {"factors": {name: at for at, name in enumerate(names)}}

    def entry_names(self, name: str, series: tuple[str, ...]) -> list[str] | None:
        if not series or name.startswith(("ar", "factor_cov")):
            return None
        groups = {"loadings" + group.suffix: group for group in layout_of(self, len(series)).groups}
        if (group := groups.get(name)) is None:
            return [f"{name}[{x}]" for x in series]
        ends = [f", {k}" * (group.size > 1) for k in range(group.size)]
        return [f"{name}[{series[at]}{end}]" for at in group.series for end in ends]

    def ljung_box_lags(self) -> tuple[int, int]:
        return 10, int(self.idiosyncratic_ar)


def layout_of(family: DynamicFactor, series: int, needed: Sequence[int] | None = None) -> Layout:
    """With an idiosyncratic state for the monthly series that have `needed` one, or for all."""
    whole_number("the number of series", series, most=MOST_SERIES)
    groups = [Group("", 0, family.factors, tuple(range(series)))] * bool(family.factors)
    for at, (name, columns) in enumerate(family.blocks):
        groups.append(Group(f"_{name}", family.factors + at, 1, _places(family, columns, series)))
    for group in groups:
        if len(group.series) <= group.size:
            raise ValueError(
                f"loadings{group.suffix} has {len(group.series)} series for {group.size} "
                "factors, and needs more series than factors"
            )
    quarterly = _places(family, family.quarterly, series)
    kept = range(series) if needed is None else needed
    kept = [at for at in kept if at not in quarterly and family.idiosyncratic_ar]
    return Layout(series, tuple(groups), family.lags, quarterly, tuple(kept))


def _places(family: DynamicFactor, columns: tuple[Column, ...], series: int) -> tuple[int, ...]:
    for column in columns:
        if isinstance(column, str) and column not in family.names:
            hint = (
                suggestion(column, family.names)
                if family.names
                else "; without names, give its place"
            )
            raise ValueError(f"y has no column {column!r}{hint}")
        if isinstance(column, int) and not -series <= column < series:
            raise ValueError(f"y has {series} columns, so none is at {column}")
    found = (family.names.index(x) if isinstance(x, str) else x % series for x in columns)
    return tuple(sorted(set(found)))


def _check_series(name: str, is_quarterly: bool, observed: np.ndarray, dates: Any) -> None:
    if observed.sum() < 3:
        raise ValueError(f"{name} has {observed.sum()} values, and needs at least 3")
    if not is_quarterly:
        return
    rows = [np.flatnonzero(sequence) for sequence in observed]
    if any((np.diff(own) % 3).any() for own in rows):
        raise ValueError(
            f"{name} is quarterly, so it must be NaN in all but the last month of each quarter"
        )
    if dates is not None and (dates[rows[0]].astype("datetime64[M]").astype(int) % 3 != 2).any():
        raise ValueError(
            f"{name} is quarterly, so its values belong in March, June, September and December; "
            "shift them there, or for other quarters pass an array"
        )


def _columns(name: str, given: Any) -> tuple[Column, ...]:
    columns = [given] if isinstance(given, str | int) else list(given)
    if not all(isinstance(x, str | int | np.integer) and not isinstance(x, bool) for x in columns):
        raise TypeError(f"{name} must list columns by name or by place; got {given!r}")
    return tuple(str(x) if isinstance(x, str) else int(x) for x in columns)
