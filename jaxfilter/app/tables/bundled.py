"""A bundled data set as a table."""

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app import datasets
from jaxfilter.app.tables.read import read_table


def load_dataset(name: str) -> pd.DataFrame:
    """Return its float64 columns, indexed by year or date."""
    if name != datasets.SIMULATED:
        return read_table(datasets.path(name)).frame
    import jax  # Deferred, as the real ones need no JAX.

    record = jf.background.simulate_record(jax.random.key(0))
    seconds = np.arange(len(record.counts)) * record.dt / len(record.pattern)
    names = [f"{kind}{number}" for kind in ("electron", "ion") for number in range(1, 11)]
    return pd.DataFrame(np.asarray(record.counts, float), pd.Index(seconds, name="seconds"), names)
