"""Reading the table that a config names."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from jaxfilter.app import datasets
from jaxfilter.app.config.schema import TableConfig
from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.bundled import load_dataset
from jaxfilter.app.tables.cells import find_name
from jaxfilter.app.tables.panel import read_panel
from jaxfilter.app.tables.read import Table, read_table


def read_source(config: TableConfig, columns: Sequence[str] | None, regular: bool = True) -> Table:
    """Read the columns, or all numeric ones, and name the file in any error."""
    if config.file == datasets.SIMULATED:
        frame = load_dataset(config.file)
        chosen = [find_name(name, frame.columns) for name in columns or frame.columns]
        return Table(frame[list(dict.fromkeys(chosen))], None, ("These data are simulated.",))
    with _naming_the_file(config):
        return read_table(_path(config), columns, config, regular=regular)


def read_sources(config: TableConfig, columns: Sequence[str] | None) -> dict[str, Table]:
    """Read each series on its own times, as ``read_panel`` does, and name the file in any error."""
    if config.file == datasets.SIMULATED:
        table = read_source(config, columns)
        return {name: replace(table, frame=table.frame[[name]]) for name in table.frame}
    with _naming_the_file(config):
        return read_panel(_path(config), columns, config)


def _path(config: TableConfig) -> str | Path:
    # A loaded config holds a full path, so a bare name is a data set wherever the run starts.
    return datasets.path(config.file) if config.file in datasets.NAMES else config.file


@contextmanager
def _naming_the_file(config: TableConfig) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if repr(config.file) in str(error):
            raise
        raise InputError(f"{config.file}: {error}") from None
