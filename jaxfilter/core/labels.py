"""What a table calls its rows and columns, and the one way from arrays to `labelled/`."""

import datetime
import html
import importlib
from types import ModuleType
from typing import Any, NamedTuple

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.pytree import Module, internal, replace
from jaxfilter.core.status import warn


def labelled(module: str) -> ModuleType:
    """It needs pandas, so it is loaded only once a table is met or asked for."""
    return importlib.import_module(f"jaxfilter.labelled.{module}")


def as_table(value: Any) -> Any:
    """A pandas or polars table as pandas, indexed by its dates. Anything else stays as it is."""
    library = type(value).__module__.partition(".")[0]
    is_table = library == "polars" or (library == "pandas" and value.ndim == 2)
    return labelled("tables").indexed(value) if is_table else value


def index_of(value: Any) -> Any:
    index = getattr(value, "index", None)
    return index if hasattr(index, "nlevels") else None


def is_dated(index: Any) -> bool:
    if index is None or not len(index):
        return False
    return hasattr(index, "to_timestamp") or isinstance(index[0], datetime.date)


class Labels(NamedTuple):
    rows: Any = None  # pandas' own index of y
    series: tuple[str, ...] = ()  # the columns of y
    name: str = ""  # that of a y which is a Series
    entries: tuple[str, ...] = ()  # what a result holds in each time step, if not the series
    data: Any = None  # y, for a result that is in its units
    is_forecast: bool = False  # whether the result's rows follow those of y
    notes: tuple[str, ...] = ()  # what was done to the table
    of_sequences: tuple[Any, ...] = ()  # the labels of each, for a fit to many

    @classmethod
    def of(cls, y: Any) -> "Labels":
        if (index := index_of(y := as_table(y))) is None:
            return NO_LABELS
        if y.ndim == 1:
            return cls(index, name="" if y.name is None else str(y.name))
        return cls(index, tuple(map(str, y.columns)))

    @classmethod
    def in_row_order(cls, y: Any, inputs: Any = None) -> "Labels":
        """For a call that takes the rows as they come, and so warns if their dates object."""
        labels = cls.of(y)
        if is_dated(labels.rows):
            for note in labelled("aligning").objections(labels.rows, inputs):
                warn(note)
        return labels

    def of_row(self, row: int) -> str:
        return f"row {row}" if self.rows is None else str(self.rows[row]).removesuffix(" 00:00:00")


NO_LABELS = Labels()


class Labelled(Module):
    """A result with a row for each time step. Its labels do not pass through `jit` or `vmap`."""

    labels: Labels = internal(default=NO_LABELS, init=False, role="transient")

    def to_frame(self, coverage: float = 0.95) -> Any:
        """A pandas frame, with the dates and names of the data.

        Args:
            coverage: The probability between each `lower` and `upper`.

        Returns:
            A row for each time step.
        """
        return labelled("frames").to_frame(self, coverage)

    def plot(self, coverage: float = 0.95) -> Any:
        """Draw it, with a panel for each of up to 12 entries.

        Args:
            coverage: The probability inside each band.

        Returns:
            A matplotlib figure.
        """
        return labelled("figures").plot(self, coverage)


def with_labels(result: Any, labels: Labels, **changes: Any) -> Any:
    labels = labels._replace(**changes)
    return replace(result, labels=labels._replace(data=None) if is_traced(labels.data) else labels)


class Summary(str):
    """Text in columns, which a prompt or a notebook shows as `print` does."""

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        first, _, rest = html.escape(self).partition("\n")
        return f'<pre style="line-height: 1.3"><b>{first}</b>\n{rest}</pre>'
