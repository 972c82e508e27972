"""Regressions whose columns are made from the time steps and their dates."""

import numbers
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from jaxfilter.core import timeline as calendar
from jaxfilter.core.checks import flag, one_of, suggestion, whole_number
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.timeline import Dates, Timeline
from jaxfilter.families.components.regression import Regression

Columns = dict[str, Float[np.ndarray, " T"]]
_WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"


class _Dated(Regression):
    made_from: ClassVar[str] = "dates"

    dates: bytes = static(default=b"")  # bytes, as a static field must be hashable

    @abstractmethod
    def _columns(self, timeline: Timeline) -> Columns:
        """For the data and the forecast. The data alone decide which there are."""

    def _begin(self, name: str, dates: Any, drifting: bool = False) -> None:
        self._read(name, None)
        given = b"" if dates is None else calendar.read_dates("dates", dates).tobytes()
        self._set(dates=given, regressors=None, names=(), drifting=flag("drifting", drifting))
        if given:
            self._set(**vars(self.covering(Timeline(len(self._own_dates)))))

    def covering(self, timeline: Timeline) -> Self:
        dates, own = timeline.dates, self._own_dates
        if own.size and (dates is None or np.array_equal(own[: len(dates)], dates)):
            dates = own
        columns = self._columns(timeline._replace(dates=dates))
        return replace(
            self,
            dates=b"" if dates is None else dates.tobytes(),
            regressors=np.stack([*columns.values()], 1).astype(float),
            names=tuple(columns),
        )

    def _dates_of(self, timeline: Timeline) -> Dates:
        if timeline.dates is None:
            raise ValueError(f"{self.name} needs dates: pass dates=, or a y with a dated index")
        if not (np.diff(timeline.dates) >= np.timedelta64(0, "s")).all():
            raise ValueError(f"{self.name} needs dates that are oldest first, with none missing")
        if len(timeline.dates) < timeline.rows:
            raise ValueError(f"y has {timeline.rows:,} rows, but dates has {len(timeline.dates):,}")
        return calendar.extended(timeline.dates, timeline.length)

    @property
    def _own_dates(self) -> Dates:
        return np.frombuffer(self.dates, "datetime64[s]")


class Intervention(_Dated):
    """The effect of one event, whose size is in `fit.coefficients()`.

    Args:
        at: Its time step, from 0, or its date.
        kind: A "pulse" is 1 in that time step alone, and a "step" from then on. A "slope" is 1
            there, and grows by 1 in each time step after it.
        dates: Those of the time steps, if `at` is a date and y has no dated index.
        name: By default the kind and the time, as in "step_169".

    Example:
        >>> jf.components.Trend() + jf.components.Intervention(169, "step")
        trend + step_169
    """

    at: int | str = static(default=0)
    kind: str = static(default="step")

    def __init__(
        self, at: Any, kind: str = "step", *, dates: Any = None, name: str | None = None
    ) -> None:
        if isinstance(at, numbers.Real):
            at = whole_number("at", at, 0)
        else:
            at = at.to_timestamp() if hasattr(at, "to_timestamp") else at
            at = at.replace(tzinfo=None) if getattr(at, "tzinfo", None) else at
            at = str(np.datetime_as_string(calendar.read_dates("at", at), "auto"))
        self._set(at=at, kind=one_of("kind", kind, ["pulse", "step", "slope"]))
        self._begin(f"{kind}_{at}" if name is None else name, dates)

    def _columns(self, timeline: Timeline) -> Columns:
        row = self.at if isinstance(self.at, int) else self._row(self._dates_of(timeline))
        if not 0 <= row < timeline.rows:
            raise ValueError(f"{self.name} is outside the {timeline.rows:,} rows of y")
        since = np.arange(timeline.length) - row
        shapes = {"pulse": since == 0, "step": since >= 0, "slope": np.maximum(since + 1, 0)}
        return {self.name: shapes[self.kind]}

    def _row(self, dates: Dates) -> int:
        """That of the time step which holds the date, or else of the next."""
        first, end = calendar.spans(dates)
        is_daily = (first[1:] > first[:-1]).all()
        at = np.datetime64(str(self.at), "D" if is_daily else "s")
        row = np.searchsorted(end, at, "right") if is_daily else np.searchsorted(dates, at)
        return int(row) if at >= first[0] else -1


class Holidays(_Dated):
    """An effect for each public holiday in the data, by the `holidays` library's calendars.

    A time step of a week or a month counts the days of that holiday that it holds.

    Args:
        country: A code such as "US", or with a subdivision, as in "GB-ENG".
        dates: Those of the time steps, if y has no dated index. A forecast continues them.
        only: The names of the holidays to take, in English.
        pooled: Whether they all have one effect.
        name: As for `Trend`.

    Example:
        >>> days = np.arange("2024-01-01", "2025-01-01", dtype="datetime64[D]")
        >>> jf.components.Holidays("US", days).names[0]
        "New Year's Day"
    """

    country: str = static(default="")
    only: tuple[str, ...] | None = static(default=None)
    pooled: bool = static(default=False)

    def __init__(
        self,
        country: str,
        dates: Any = None,
        *,
        only: Sequence[str] | None = None,
        pooled: bool = False,
        name: str = "holidays",
    ) -> None:
        only = [only] if isinstance(only, str) else only
        self._set(country=country, only=only and tuple(only), pooled=flag("pooled", pooled))
        _holidays(country, range(0))
        self._begin(name, dates)

    def _columns(self, timeline: Timeline) -> Columns:
        first, end = calendar.spans(self._dates_of(timeline))
        years = (int(x.astype("datetime64[Y]").astype(int)) + 1970 for x in (first[0], end[-1]))
        counts = {
            name: np.searchsorted(days, end) - np.searchsorted(days, first)
            for name, days in _holidays(self.country, range(next(years), next(years) + 1)).items()
        }
        seen = {name: x for name, x in counts.items() if x[: timeline.rows].any()}
        for name in (name for name in self.only or () if name not in seen):
            raise ValueError(
                f"the data hold no holiday {name!r}, but {list(seen)}{suggestion(name, seen)}"
            )
        if not seen:
            raise ValueError(f"the data hold no holiday of {self.country}; leave {self.name} out")
        seen = {name: seen[name] for name in self.only or seen}
        return {self.name: np.sum([*seen.values()], 0)} if self.pooled else seen


class TradingDays(_Dated):
    """The effect of how many of each weekday a month or a quarter has. The seven sum to 0.

    The coefficients are those of Monday to Saturday, so Sunday's is minus their sum.

    Args:
        dates: As for `Holidays`.
        drifting: As for `Regression`.
        name: As for `Trend`.

    Example:
        >>> months = np.arange("2024-01", "2025-01", dtype="datetime64[M]")
        >>> jf.components.TradingDays(months).regressors[0].tolist()
        [1.0, 1.0, 1.0, 0.0, 0.0, 0.0]
    """

    def __init__(
        self, dates: Any = None, *, drifting: bool = False, name: str = "trading_days"
    ) -> None:
        self._begin(name, dates, drifting)

    def _columns(self, timeline: Timeline) -> Columns:
        if not calendar.months_apart(dates := self._dates_of(timeline)):
            raise ValueError(f"{self.name} needs a time step of one month or several, none absent")
        *days, sundays = (np.busday_count(*calendar.spans(dates), x) for x in np.eye(7, dtype=int))
        return {name: count - sundays for name, count in zip(_WEEKDAYS, days, strict=True)}


def _holidays(country: Any, years: range) -> dict[str, Dates]:
    """The days of each, in order. A day off in place of one counts as that holiday."""
    import holidays  # Deferred, as it is slow to load.

    code, _, part = str(country).partition("-")
    try:
        found = holidays.country_holidays(code, part or None, years, language="en_US")
    except NotImplementedError as error:
        raise ValueError(f"country must be a code such as 'US' or 'GB-ENG': {error}") from None
    days: dict[str, set[Any]] = {}
    for day in sorted(found):
        for name in found.get_list(day):
            days.setdefault(name.partition(" (")[0], set()).add(day)
    return {name: np.array(sorted(own), "datetime64[D]") for name, own in days.items()}
