"""Reading the table that a config names."""

from collections.abc import Sequence

from jaxfilter.app import datasets
from jaxfilter.app.config.schema import TableConfig
from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.bundled import load_dataset
from jaxfilter.app.tables.cells import find_name
from jaxfilter.app.tables.read import Table, read_table


def read_source(config: TableConfig, columns: Sequence[str] | None, regular: bool = True) -> Table:
    """Read the columns, or all numeric ones, and name the file in any error."""
    if config.file == datasets.SIMULATED:
        frame = load_dataset(config.file)
        chosen = [find_name(name, frame.columns) for name in columns or frame.columns]
        return Table(frame[list(dict.fromkeys(chosen))], None, ("These data are simulated.",))
    # A loaded config holds a full path, so a bare name is a data set wherever the run starts.
    source = datasets.path(config.file) if config.file in datasets.NAMES else config.file
    try:
        return read_table(source, columns, config, regular=regular)
    except InputError as error:
        if repr(config.file) in str(error):
            raise
        raise InputError(f"{config.file}: {error}") from None
