"""A simulated heart rate, with the events of the paper's operation at the same rows."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.app.tasks.monitor.run import draw, watched
from jaxfilter.app.tasks.monitor.schema import MonitorConfig

# The rate is linear between these rows: a first cut, the operation, a drug, and waking up.
RATES = {0: 62, 119: 62, 128: 76, 200: 68, 284: 68, 290: 88, 330: 88, 400: 70, 505: 70, 506: 65}
RATES |= {751: 65, 820: 74, 826: 95, 900: 95}
OUTLIER_ROW = 250


def run(seed: int) -> dict[str, Any]:
    rng, rows = np.random.default_rng(seed), np.arange(900)
    rate = np.interp(rows, list(RATES), list(RATES.values())) + 25 * (rows == OUTLIER_ROW)
    rate += rng.normal(size=900) + 0.05 * rng.normal(size=900).cumsum()
    lines, summary, tables, figures = [], {}, {}, {}
    for method in ("robust", "daumer"):
        config = MonitorConfig(task="monitor", file="simulated", method=method)
        result = watched(pd.Series(rate.round()), config)
        tables[method] = past = result.past
        found = {
            "alarms": past.index[past["alarm"]].tolist(),
            "changes": past["change_index"][past["alarm"]].tolist(),
            "outliers": past.index[past["outlier_probability"] > 0.5].tolist(),
        }
        lines += [f"{method}: {name} at rows {rows}" for name, rows in found.items()]
        summary |= found if method == "robust" else {method: found}
        name = "operation.png" if method == "robust" else "daumer.png"
        figures[name] = draw(f"Simulated heart rate: {method}", result, 0.5)
    table = pd.concat(tables, names=["method", "row"]).reset_index()
    return {"lines": lines, "summary": summary, "table": table, "figures": figures}
