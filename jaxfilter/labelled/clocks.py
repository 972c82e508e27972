"""Local times that have no time zone, and pass through a change of clocks."""

import numpy as np
import pandas as pd

# One place for each widespread rule of when clocks change, as a wall clock shows it.
_ZONES = (
    *("Europe/Berlin", "America/New_York", "Europe/London", "Europe/Helsinki"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Mexico_City", "America/Santiago"),
    *("America/Sao_Paulo", "Asia/Jerusalem", "Africa/Cairo"),
)
_HOUR = np.timedelta64(1, "h")


def on_one_clock(times: pd.Index, notes: list[str], series: np.ndarray | None = None) -> pd.Index:
    """Return the times as the latest row's clock would show them, if it was ever put back.

    That is so if the times that come twice within a ``series`` are all in an hour that some place
    had twice, and none is in an hour that it skipped. Other times are returned as they are.
    """
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return times
    if times.is_monotonic_increasing and times.is_unique:
        return times
    keys = pd.DataFrame({"time": times, "series": 0 if series is None else series})
    again = keys.duplicated().to_numpy()
    distinct = np.unique(times.to_numpy())
    if not again.any() or len(distinct) < 3 or np.median(np.diff(distinct)) > _HOUR:
        return times
    newest_first = times[0] > times[-1]
    is_summer = ~keys.duplicated(keep="last" if newest_first else "first").to_numpy()
    repeated = times[again].unique()
    for zone in _ZONES:
        if repeated.tz_localize(zone, "NaT", "shift_forward").notna().any():
            continue
        utc = times.tz_localize(zone, is_summer, "NaT").tz_convert(None)
        if utc.hasnans or keys.assign(time=utc).duplicated().any():
            continue
        latest = utc.argmax()
        notes.append(
            f"The clocks went back at {repeated.min()}; kept the rows of both hours, "
            "and put all times on the clock of the last row."
        )
        return utc + (times[latest] - utc[latest])
    return times
