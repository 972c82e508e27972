"""Putting a series and the data beside it on the same time steps, by their dates."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfilter.core.labels import as_table, index_of, is_dated
from jaxfilter.core.status import warn
from jaxfilter.core.timeline import months_apart, read_dates
from jaxfilter.families.family import Columns
from jaxfilter.labelled import undated
from jaxfilter.labelled.arranging import TimesError, continue_index, lay_out, time_text
from jaxfilter.labelled.clocks import on_one_clock


class Placing(NamedTuple):
    """The time steps to fill, and where the user's own rows of y went among them."""

    index: pd.Index
    source: np.ndarray  # for each time step, its row as given, or -1 if it was inserted
    needed: np.ndarray  # the time steps whose regressors matter
    given: int  # how many rows there were
    season: float | None = None

    @classmethod
    def plain(cls, index: pd.Index) -> "Placing":
        return cls(index, np.arange(len(index)), np.ones(len(index), bool), len(index))

    def rows(
        self, name: str, values: Any, index: Any, notes: list[str] | None = None, more: bool = False
    ) -> Any:
        """A row of `values` for each time step, and then for any that follow without a gap.

        With `more`, values that have no dates may also go on past the end. What is done goes to
        `notes`. Without those, picking rows by date is expected, and the rest is warned of.
        """
        say = warn if notes is None else notes.append
        found = self._by_date(name, index) if self._holds_times(index) else None
        if undated.is_date_text(index):
            say(
                f"The index of {name} is text, so their rows are matched by position; convert it "
                "with pandas.to_datetime."
            )
        if found is not None and more and found.max() < 0 and len(values) >= self.given:
            say(f"The dates of {name} are none of y's, so their rows are matched by position.")
            found = None
        elif (
            found is not None
            and notes is not None
            and (found[: len(self.index)] != self.source).any()
        ):
            say(f"Matched {name}, from {time_text(index.min())}, to y by date.")
        if found is None:
            if len(values) < self.given or (len(values) > self.given and not more):
                raise ValueError(
                    f"{name} must have {self.given:,} rows, one for each time step; got "
                    f"{len(values):,}"
                )
            found = np.append(self.source, np.arange(self.given, len(values)))
        if np.array_equal(found, np.arange(len(values))):
            return values
        if (absent := found < 0).any():
            if self.needed[absent[: len(self.needed)]].any():
                first = self.index[(self.needed & absent[: len(self.needed)]).argmax()]
                raise ValueError(f"{name} has no row for {time_text(first)}")
            say(f"Where y is missing and {name} has no row, the nearest earlier one stands in.")
            found = pd.Series(found).mask(absent).ffill().bfill().fillna(0).to_numpy(int)
        return values[found]

    def columns(self, holder: Any, notes: list[str], reads_text: bool = False) -> Any:
        """A family, or the like, with its regressors and exposure on these time steps."""

        def placed(columns: Columns) -> Any:
            name, index = columns.argument, columns.rows
            index = undated.dated_index(index, name) if reads_text else index
            has_times = is_dated(index) or self._holds_times(index)
            is_short = not has_times and len(columns.values) < self.given
            if name == "dates" or is_short:  # which the fit reports
                return columns.values
            return self.rows(name, columns.values, index, notes, more=True)

        return holder.with_columns(placed)

    def inputs(self, inputs: Any, notes: list[str] | None = None) -> Any:
        """They move the state, so no time step can do without them."""
        strict = self._replace(needed=np.ones(len(self.index), bool))

        def placed(leaf: Any) -> Any:
            index = index_of(leaf := as_table(leaf))
            if not is_dated(index) and self.is_as_given:
                return leaf
            values = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
            return strict.rows("inputs", values, index, notes)[: len(self.index)]

        return jax.tree.map(placed, inputs, is_leaf=_is_list_of_numbers)

    @property
    def is_as_given(self) -> bool:
        return np.array_equal(self.source, np.arange(self.given))

    def _holds_times(self, index: Any) -> bool:
        """Whether it has times of the same kind as these: numbers such as years, or dates."""
        return (undated.is_numbered_time if undated.is_numeric(self.index) else is_dated)(index)

    def _by_date(self, name: str, index: pd.Index) -> np.ndarray:
        if index.equals(self.index):
            return np.arange(len(index))
        if not index.is_unique:
            raise ValueError(f"{name} has two rows for {time_text(index[index.duplicated()][0])}")
        if not len(self.index):
            return np.arange(0)
        wanted = self.index
        if len(wanted) > 1:
            wanted = wanted.append(continue_index(wanted.sort_values(), len(index)))
        found, count = _positions(wanted, index), len(self.index)
        return found[: count + np.append(found[count:] < 0, True).argmax()]


def arranged(holder: Any, y: Any, inputs: Any, notes: list[str]) -> tuple[Any, Any, Any]:
    """`y` in time order and one step apart, with a family's columns and the inputs to match."""
    if not is_dated(y.index):
        notes += undated.doubts(y.index)
        return holder.with_columns(lambda x: _by_position(x, y.index, notes)), y, inputs
    y, placing = on_its_grid(y, notes)
    if placing is None:
        return holder, y, inputs
    return placing.columns(holder, notes), y, placing.inputs(inputs, notes)


def require_distinct(times: pd.Index) -> None:
    """But for the hour that comes twice when clocks go back."""
    times = on_one_clock(times, [])
    for time in times[times.duplicated()][:1]:
        raise ValueError(
            f"two rows have the same time, {time_text(time)}; if the table holds several series, "
            "name their column with id="
        )


def on_its_grid(y: Any, notes: list[str], width: int | None = None) -> tuple[Any, Placing | None]:
    """Dates that lie on no grid are only sorted, and rows whose dates repeat are left alone.

    The observations are the first `width` columns.
    """
    own: list[str] = []
    try:
        layout = lay_out(y.index, own)
    except TimesError as error:
        notes.append(f"{error} Each row is taken as one time step.")
        if y.index.hasnans or not y.index.is_unique:
            return y, None
        layout = lay_out(y.index, own := [], regular=False)
    notes += own
    source = np.full(len(layout.index), -1)
    source[layout.places] = layout.order
    given = len(y)
    if own:
        y = y.reset_index(drop=True).reindex(source).set_axis(layout.index)
    seen = y.notna().to_numpy().reshape(len(y), -1)[:, :width].any(1)
    return y, Placing(layout.index, source, seen, given, layout.season)


def inputs_at(index: pd.Index, inputs: Any, notes: list[str]) -> Any:
    """For rows that stay in the order given."""
    return Placing.plain(index).inputs(inputs, notes) if inputs is not None else None


def objections(index: pd.Index, inputs: Any = None) -> list[str]:
    """What the dates say against taking the rows as they come."""
    found = undated.backwards(index)
    indexes = (index_of(as_table(x)) for x in jax.tree.leaves(inputs, _is_list_of_numbers))
    if any(is_dated(own) and not own[: len(index)].equals(index) for own in indexes):
        found.append("The data beside y have other dates, and are matched to it by position.")
    return found


def ahead_of(index: pd.Index, steps: int) -> Placing | None:
    if not (is_dated(index) or undated.is_full_grid(index)):
        return None
    future = following(index, steps)
    return Placing.plain(future) if is_dated(future) or not is_dated(index) else None


def following(index: pd.Index, steps: int) -> pd.Index:
    """The labels of the next time steps, or their numbers if the index cannot go on."""
    if index.is_monotonic_increasing:
        try:
            return continue_index(index, steps)
        except TimesError:
            pass
    return pd.RangeIndex(len(index), len(index) + steps)


def appended(
    y: np.ndarray, index: pd.Index, more: np.ndarray, new: Any, is_regular: bool, notes: list[str]
) -> tuple[np.ndarray, pd.Index | None, Placing | None]:
    """All the values, their index, and where the new time steps are."""
    new = undated.dated_index(new, "y") if is_dated(index) else new
    are_numbered = is_regular and undated.numbers_more_of(index, new)
    if not (are_numbered or (is_dated(index) and is_dated(new))):
        notes += undated.doubts(new) if new is not None else []
        future = following(index, len(more))
        goes_on = new is not None and new.dtype == index.dtype and not new.isin(index).any()
        placing = ahead_of(index, len(more)) if is_dated(index) or not goes_on else None
        return np.vstack([y, more]), index.append(new if goes_on else future), placing
    new = new if are_numbered else _like(index, new)
    if not (is_regular and index.is_unique):
        if new.min() < index[-1] or not new.is_monotonic_increasing:
            raise ValueError(f"the new rows must be in order, from {time_text(index[-1])} on")
        return np.vstack([y, more]), index.append(new), Placing.plain(new)
    if not new.is_unique:
        raise ValueError(f"y has two rows for {time_text(new[new.duplicated()][0])}")
    known = _positions(new, index)
    if (early := (known < 0) & (new <= index[-1])).any():
        raise ValueError(
            f"{time_text(new[early][0])} is neither a date of the fit nor after its last, "
            f"{time_text(index[-1])}"
        )
    old, fresh = y[known[known >= 0]], more[known >= 0]
    y = y.copy()
    y[known[known >= 0]] = np.where(np.isnan(fresh), old, fresh)
    if count := int((~np.isnan(fresh) & ~np.isnan(old) & (fresh != old)).sum()):
        notes.append(f"Replaced {count:,} earlier value{'s' * (count > 1)} by those given now.")
    later = np.flatnonzero(known < 0)
    both = pd.DataFrame(np.vstack([y, more[later]]), index.append(new[later]))
    whole, placing = on_its_grid(both, notes)
    assert placing is not None
    source = placing.source[len(y) :]
    source = np.where(source < 0, -1, np.append(later, -1)[np.maximum(source - len(y), 0)])
    added = Placing(whole.index[len(y) :], source, placing.needed[len(y) :], len(more))
    return whole.to_numpy(y.dtype), whole.index, added


def _like(index: pd.Index, new: pd.Index) -> pd.Index:
    """The new dates in the form of the old: periods or not, and in their time zone."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(read_dates("the index of y", new)).to_period(index.freq)
    new = new.to_timestamp() if isinstance(new, pd.PeriodIndex) else pd.DatetimeIndex(new)
    zone = getattr(index, "tz", None)
    new = new.tz_convert(zone) if new.tz and zone else new.tz_localize(None).tz_localize(zone)
    return new if isinstance(index, pd.DatetimeIndex) else pd.Index(new.date)


def _positions(wanted: pd.Index, index: pd.Index) -> np.ndarray:
    """The row of `index` for each date, or -1. A month or a quarter may be dated by any day."""
    if undated.is_numeric(wanted):  # rounded, as fractions of a year may differ in the last digit
        return pd.Index(np.round(index.to_numpy(), 6)).get_indexer(np.round(wanted.to_numpy(), 6))
    have_zones = getattr(wanted, "tz", None) and getattr(index, "tz", None)
    if have_zones and (found := index.get_indexer(wanted)).max() >= 0:
        return found
    ours, theirs = (read_dates("the index", x) for x in (wanted, index))
    months = months_apart(np.sort(theirs)) or months_apart(np.sort(ours))
    if months and (
        len(ours) < 2 or np.diff(np.sort(ours)).min() >= np.timedelta64(28 * months, "D")
    ):
        periods = [x.astype("datetime64[M]").astype(int) // months for x in (ours, theirs)]
        if len(np.unique(periods[1])) == len(theirs):
            ours, theirs = periods
    keys = pd.Index(theirs)
    first = np.flatnonzero(~keys.duplicated())
    return np.append(first, -1)[keys[first].get_indexer(ours)]


def _by_position(columns: Columns, index: pd.Index, notes: list[str]) -> Any:
    own = columns.rows
    is_told = own is not None and not any(x.equals(pd.RangeIndex(len(x))) for x in (own, index))
    if is_told and not own[: len(index)].equals(index):
        notes.append(
            f"The index of {columns.argument} is not that of y, which has no dates, so their rows "
            "are matched by position."
        )
    return columns.values


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and not any(np.ndim(x) for x in jax.tree.leaves(node))
