"""The series of a file, each on its own times and with its own regressors."""

import dataclasses
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from jaxfilter.app.errors import InputError, RunError
from jaxfilter.app.tables.cells import listed, quoted
from jaxfilter.app.tables.read import Table
from jaxfilter.app.tasks.auto.schema import PanelConfig
from jaxfilter.app.tasks.source import read_sources
from jaxfilter.core.pytree import replace
from jaxfilter.families.options import read_regressors
from jaxfilter.forecasting.histories import Histories, history, with_common_step
from jaxfilter.forecasting.trials import Options
from jaxfilter.labelled.panels import Roles
from jaxfilter.labelled.spacing import find_spacing
from jaxfilter.text import counted

_MAX_NOTES = 20


def options_of(config: PanelConfig) -> Options:
    try:
        return Options.read(config.seasonal, config.log)
    except ValueError as error:
        raise InputError(f"--seasonal is wrong: {error}.") from None


def read_series(
    config: PanelConfig, regressors: Sequence[str], notes: list[str]
) -> dict[str, Table]:
    """A frame holds the values, and then the regressors, whose rows may go on after them."""
    tables = read_sources(config, [*config.column, *regressors] if config.column else None)
    notes += _gathered_notes(tables)
    by_key = {name.casefold(): table for name, table in tables.items()}
    roles = [name.casefold() for name in regressors]
    found = {}
    for name, table in tables.items():
        key = name.casefold()
        if any(key == role or key.endswith(f": {role}") for role in roles):
            continue
        # In a long table of several columns, a series is named "id: column".
        prefix = key[: key.rfind(": ") + 2] if ": " in key and config.id else ""
        frames, season, problem = [table.frame], table.season, table.problem
        for role, given in zip(roles, regressors, strict=True):
            if (own := by_key.get(prefix + role)) is None:
                raise InputError(f"There is no numeric column {quoted(given)} to be a regressor.")
            problem = problem or (own.problem and f"for the regressor {given!r}, {own.problem}")
            frames.append(own.frame.set_axis([given], axis=1))
        if len(frames) > 1 and not problem:
            frames[0] = pd.concat(frames, axis=1, sort=True).loc[table.frame.index[0] :]
            if len(frames[0].loc[: table.frame.index[-1]]) > len(table.frame):
                season = find_spacing(frames[0].index).season  # A regressor has a finer step.
        found[name] = Table(frames[0], season, (), problem)
    if not found:
        raise InputError("Every numeric column is a regressor, so none is left to forecast.")
    return _by_id(found) if config.id and regressors else found


def _by_id(tables: dict[str, Table]) -> dict[str, Table]:
    """If all are of one column, the id alone names each, as it does with no regressors."""
    ids, marks, columns = zip(*(name.rpartition(": ") for name in tables), strict=True)
    if not all(marks) or len(set(columns)) > 1:
        return tables
    return {
        id: dataclasses.replace(table, frame=table.frame.rename(columns={name: id}))
        for id, (name, table) in zip(ids, tables.items(), strict=True)
    }


def histories_of(tables: dict[str, Table], regressors: Sequence[str]) -> Histories:
    found: Histories = {}
    roles, none = Roles(regressors=tuple(regressors)), read_regressors(None)
    for name, table in tables.items():
        try:
            own = table.problem or history(
                table.frame, None, none, roles, trim=True, is_arranged=True
            )
        except ValueError as error:
            own = str(error)
        found[name] = own if isinstance(own, str) else replace(own, season=table.season)
    return with_common_step(found)


@contextmanager
def reported(notes: list[str]) -> Iterator[None]:
    """Turn what the library warns of into notes, and its refusals into an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except (ValueError, ArithmeticError) as error:
            if isinstance(error, InputError):
                raise
            raise RunError(f"{str(error)[:1].upper()}{str(error)[1:]}.") from None
    texts = (str(x.message) for x in caught if issubclass(x.category, UserWarning))
    # Failures and refusals have notes of their own, which name every series.
    others = (x for x in texts if "see .failures" not in x and "see .refusals" not in x)
    notes += list(dict.fromkeys(others))[:_MAX_NOTES]


def failure_notes(failures: dict[Hashable, str], verb: str) -> list[str]:
    groups: dict[str, list[str]] = {}
    for name, reason in failures.items():
        label = " at ".join(map(str, name)) if isinstance(name, tuple) else str(name)
        groups.setdefault(reason, []).append(label)
    notes = [f"Could not {verb} {listed(names)}: {reason}." for reason, names in groups.items()]
    return _shortened(notes, "summary.json has every failure")


def _gathered_notes(tables: dict[str, Table]) -> list[str]:
    owners: dict[str, list[str]] = {}
    for name, table in tables.items():
        for note in table.notes:
            owners.setdefault(note, []).append(name)
    notes = [
        note if len(names) == len(tables) else f"For {listed(names)}: {note}"
        for note, names in owners.items()
    ]
    return _shortened(notes, "they are of the same kinds")


def _shortened(notes: list[str], rest: str) -> list[str]:
    more = len(notes) - _MAX_NOTES
    return notes[:_MAX_NOTES] + [f"Left out {counted(more, 'more note')}; {rest}."] * (more > 0)
