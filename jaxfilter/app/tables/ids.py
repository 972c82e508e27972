"""The columns of a long table that say which series each row belongs to."""

import shlex
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import TEXT, find_name, is_text
from jaxfilter.app.tables.numbers import NumberReader
from jaxfilter.labelled.arranging import time_text
from jaxfilter.labelled.clocks import on_one_clock

# A column explains the repeats if it leaves no more than this share, since a series may be flawed.
_REPEATS_LEFT = 0.1
_MOST_CANDIDATES = 20


def id_columns(asked: str | None, names: Iterable[str]) -> list[str]:
    """Return the columns that ``--id`` names: one, several with commas between, or none."""
    if asked is None or asked.casefold() == "none":
        return []
    names = list(names)
    is_one = asked.casefold() in (name.casefold() for name in names)
    return [find_name(part, names) for part in ([asked] if is_one else asked.split(","))]


def joined_labels(columns: pd.DataFrame) -> pd.Series:
    first, *others = (
        column if is_text(column) else column.astype(TEXT).str.removesuffix(".0")
        for _, column in columns.items()
    )
    for other in others:
        first = first + ", " + other
    return first


def read_ids(columns: pd.DataFrame, notes: list[str]) -> pd.Categorical:
    """Return each row's series, with the series in the order in which they first come."""
    for name, column in columns.items():
        if column.isna().any():
            raise InputError(
                f"Line {column.isna().idxmax()} names no series in column {name!r}; "
                "fill it in or remove the row."
            )
    codes, labels = pd.factorize(joined_labels(columns))
    limits.check_count(len(labels), limits.MAX_SERIES, "series")
    _note_look_alikes(list(labels), notes)
    return pd.Categorical.from_codes(codes, list(labels))


def _note_look_alikes(labels: list[str], notes: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(" ".join(label.casefold().split()).rstrip("."), label)
        if twin != label:
            notes.append(f"Read {twin!r} and {label!r} as two series; if one, spell them alike.")
            return


def refuse_if_long(
    others: pd.DataFrame, times: pd.Series, values: Collection[str], numbers: NumberReader
) -> None:
    """Refuse a table whose times repeat because it holds several series, naming their column."""
    stamps = times.to_numpy()
    if (stamps[1:] > stamps[:-1]).all() or on_one_clock(pd.Index(times), []).is_unique:
        return
    moments = pd.factorize(stamps)[0]
    most_at_once = np.bincount(moments).max()
    repeats = len(moments) - (moments.max() + 1)
    candidates = {}
    # Text first: numbers name series less often.
    for name in sorted(others, key=lambda name: numbers.is_numeric(others[name]))[
        :_MOST_CANDIDATES
    ]:
        codes, labels = pd.factorize(others[name], use_na_sentinel=False)
        if name in values or len(labels) < 2:
            continue
        # A measurement, or a flag that is mostly empty, would also tell a few repeats apart.
        if numbers.is_numeric(others[name]) or others[name].isna().mean() > 0.5:
            could_name = len(labels) <= 2 * most_at_once and repeats >= max(0.4 * len(codes), 3)
        else:
            could_name = len(labels) <= max(len(codes) / 2, most_at_once)
        if could_name:
            candidates[name] = codes

    def repeats_left(names: list[str]) -> int:
        keys = moments
        for name in names:
            keys = pd.factorize(keys * (candidates[name].max() + 1) + candidates[name])[0]
        return len(keys) - (keys.max() + 1)

    # Leave out each column that the others can do without, the least likely first.
    needed, fewest = list(candidates), repeats_left(list(candidates))
    if fewest > _REPEATS_LEFT * repeats:
        return
    for name in reversed(candidates):
        fewer = [other for other in needed if other != name]
        if repeats_left(fewer) <= _REPEATS_LEFT * repeats:
            needed = fewer
    second = int(times.duplicated().to_numpy().argmax())
    first = int((stamps == stamps[second]).argmax())
    # A few repeats may be slips, which a column such as a status happens to tell apart.
    otherwise = ", or --id none if it holds one" * bool(repeats <= len(moments) / 4)
    raise InputError(
        f"Lines {times.index[first]} and {times.index[second]} have the same time, "
        f"{time_text(times.iloc[second])}, and the table seems to hold a series for each "
        f"{' and '.join(map(repr, needed))}; pass --id {shlex.quote(','.join(needed))}"
        f"{otherwise}."
    )
