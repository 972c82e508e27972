"""The reading of times that files share with pandas objects."""

import numpy as np
import pandas as pd
import pytest

from jaxfilter.labelled.aligning import on_its_grid
from jaxfilter.labelled.arranging import continue_index, lay_out

HOURS = pd.date_range("2023-03-06", periods=600, freq="h")
OPEN = HOURS[(HOURS.hour >= 8) & (HOURS.hour < 18)]


@pytest.mark.parametrize(
    ("index", "season"),
    [
        (pd.period_range("2019-01", periods=33, freq="M"), 12),
        (pd.period_range("2019Q1", periods=33, freq="Q-MAR"), 4),
        (pd.period_range("2019", periods=33, freq="Y"), None),
        (pd.period_range("2019-01-01", periods=33, freq="W"), 365.25 / 7),
        (pd.date_range("2023-03-10", periods=33, freq="D", tz="Europe/Paris"), 7),
        (pd.date_range("2023-02-23", periods=33, freq="D", tz="Europe/Paris"), 7),
        (pd.date_range("2023-03-10", periods=33, freq="24h", tz="Europe/Paris"), 7),
        (pd.date_range("2023-10-28 12:00", periods=33, freq="h", tz="Europe/Paris"), 24),
        (pd.date_range("2023-10-27 20:00", periods=33, freq="h", tz="Europe/Paris"), 24),
        (pd.date_range("2019-01-01", periods=33, freq="ME", tz="America/New_York"), 12),
        (pd.date_range("2019-01-01", periods=33, freq="SMS"), 24),
        (pd.date_range("2019-01-01", periods=33, freq="SME"), 24),
        (OPEN[:52], 10),
        (OPEN[OPEN.day_of_week < 5][:152], 10),
        (OPEN[OPEN.day_of_week < 6][:182].tz_localize("America/New_York"), 10),
        (pd.timedelta_range("0h", periods=33, freq="h"), 24),
        (pd.Index(np.arange(33) * 5 + 1900), None),
        (pd.Index(np.arange(33) / 4), None),
    ],
)
def test_index_is_filled_and_continued_in_its_own_kind(index, season):
    index = index.rename("when")
    whole = pd.DataFrame({"x": np.arange(len(index) - 3.0)}, index[:-3])
    notes = []
    frame, placing = on_its_grid(whole.drop(index[[4, 11]])[::-1], notes)
    whole.iloc[[4, 11]] = np.nan
    pd.testing.assert_frame_equal(frame, whole, check_freq=False)
    assert placing.season == season
    assert [note.split()[0] for note in notes] == ["Sorted", "Inserted"]
    future = continue_index(frame.index, 3)
    assert (list(future), future.dtype, future.name) == (list(index[-3:]), index.dtype, "when")


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.PeriodIndex(["2020-01", "2020-02", "2020-01"], freq="M"), "same time, 2020-01"),
        (pd.Index([0, 7, 14, 18]), "irregular.*between 14 and 18"),
        (HOURS.insert(5, pd.Timestamp("2023-03-06 04:17")), "irregular"),
        (pd.Index([1, 2, 10**9]), "absent rows"),
        (pd.DatetimeIndex(["2020-01-01", None]), "missing time"),
        (pd.Index(["a", "b"]), "dates, periods or numbers"),
        (pd.Index([]), "no rows"),
    ],
)
def test_bad_index_names_the_cause_and_no_flag(index, message):
    with pytest.raises(ValueError, match=message) as error:
        lay_out(index, [])
    assert "--" not in str(error.value)
