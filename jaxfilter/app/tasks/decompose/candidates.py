"""The models that a config asks for, checked against the size limits."""

import jaxfilter as jf
from jaxfilter.app.config.schema import listed_orders
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.columns import check_output_size
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig

MAX_CANDIDATES = 24
MAX_STATES = 500
MAX_STATES_TIMES_ROWS = 50_000_000

# A state for each row of a longer season is slow, so dates alone never lead to that.
_LONGEST_AUTOMATIC_DUMMY_SEASON = 100
_AUTOMATIC_HARMONICS = 6


def build_candidates(config: DecomposeConfig, data: Data, notes: list[str]) -> list[jf.Structural]:
    """Return a family for each pair of trend and AR orders."""
    orders = [
        (trend, ar)
        for trend in listed_orders(config.trend, auto=[1, 2])
        for ar in listed_orders(config.ar, auto=[0, 1, 2])
    ]
    if len(orders) > MAX_CANDIDATES:
        raise InputError(
            f"The trend and AR orders make {len(orders)} candidates, and the limit is "
            f"{MAX_CANDIDATES}; list fewer."
        )
    period, harmonics = _season(config, data, notes)
    try:
        candidates = [
            jf.Structural(
                trend, period, ar, harmonics=harmonics, regressors=data.regressors or None
            )
            for trend, ar in orders
        ]
    except (ValueError, TypeError) as error:
        raise InputError(f"The model is not valid: {str(error).rstrip('.')}.") from None
    _check_size(max(family.state_size for family in candidates), data)
    return candidates


def _season(
    config: DecomposeConfig, data: Data, notes: list[str]
) -> tuple[float | None, int | None]:
    """Return the period and the number of harmonics."""
    rows, harmonics = len(data.targets), config.harmonics
    if not isinstance(config.seasonal, str):
        if config.seasonal > rows:
            raise InputError(
                f"A season of {config.seasonal:,} rows is longer than the series, which has "
                f"{rows:,}; shorten --seasonal."
            )
        return config.seasonal, harmonics
    if config.seasonal == "none" or data.season is None:
        if harmonics is not None:
            raise InputError("--harmonics needs a season; give its period with --seasonal.")
        return None, None

    period = int(data.season) if float(data.season).is_integer() else data.season
    if rows < 2 * period:
        notes.append(f"Left out the season of {period:.4g} rows: there are under two full periods.")
        return None, None
    if harmonics is None and period > _LONGEST_AUTOMATIC_DUMMY_SEASON:
        harmonics = _AUTOMATIC_HARMONICS
        notes.append(f"Built the long season from {harmonics} harmonics; --harmonics changes that.")
    return period, harmonics


def _check_size(states: int, data: Data) -> None:
    rows = len(data.targets) + len(data.future)
    if states > MAX_STATES:
        raise InputError(
            f"The model has {states:,} states, and the limit is {MAX_STATES}; use a few "
            "--harmonics for a long season, or fewer regressors."
        )
    if states * rows > MAX_STATES_TIMES_ROWS:
        raise InputError(
            f"{states} states times {rows:,} rows is over {MAX_STATES_TIMES_ROWS:,}, the limit; "
            "use a few --harmonics, or fewer rows."
        )
    check_output_size(len(data.targets.columns), rows)
