"""python -m experiments.benchmarks [NAME ...] [float32 | float64]"""

import os
import sys
from importlib.metadata import version

import jax

from experiments.benchmarks import (
    arima,
    background,
    extended,
    grid,
    kalman,
    large,
    learning,
    m3,
    monitor,
    optima,
    particle,
    pound,
    race,
    rao_blackwell,
    regimes,
    scaling,
    shared,
    simulators,
    startup,
    varma,
)

GROUPS = (
    kalman,
    shared,
    particle,
    rao_blackwell,
    simulators,
    large,
    regimes,
    extended,
    varma,
    arima,
    background,
    learning,
    startup,
)
RACES = {name: one for group in GROUPS for name, one in group.RACES.items()}
REPORTS = {
    "m3": m3.report,
    "monitor": monitor.report,
    "optima": optima.report,
    "pmmh": pound.race,
    "pound": pound.agreement,
    "scaling": scaling.report,
}
PRECISIONS = {name: one.precisions for name, one in RACES.items()}
PRECISIONS |= dict.fromkeys(grid.REPORTS, race.BOTH) | dict.fromkeys(REPORTS, ("float64",))
REPORTS |= grid.REPORTS
NAMES = list(PRECISIONS)


def main(names: list[str]) -> None:
    only = set(names) & set(race.BOTH)
    names = [name for name in names if name not in only]
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark is named {sorted(unknown)}; choose from {NAMES}")
    packages = ", ".join(f"{n} {version(n)}" for n in ("jax", "statsmodels", "dynamax", "cuthbert"))
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores; {packages}")
    for name in names or NAMES:
        job = RACES.get(name)
        for precision in PRECISIONS[name]:
            if not only or precision in only:
                jax.config.update("jax_enable_x64", precision == "float64")
                jax.clear_caches()  # so that every first call compiles
                text = race.report(job, precision, race.run(job)) if job else REPORTS[name]()
                print(text, flush=True)


main(sys.argv[1:])
