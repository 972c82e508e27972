"""python -m experiments.benchmarks [NAME ...]"""

import os
import sys
from importlib.metadata import version

import jax

from experiments.benchmarks import (
    background,
    extended,
    kalman,
    large,
    monitor,
    particle,
    race,
    scaling,
    startup,
    varma,
)

GROUPS = kalman, particle, large, extended, varma, background, startup
RACES = {name: one for group in GROUPS for name, one in group.RACES.items()}
REPORTS = {"monitor": monitor.report, "scaling": scaling.report}
NAMES = [*RACES, *REPORTS]


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark is named {sorted(unknown)}; choose from {NAMES}")
    jax.config.update("jax_enable_x64", True)
    packages = ", ".join(f"{n} {version(n)}" for n in ("jax", "statsmodels", "dynamax", "cuthbert"))
    print(f"float64 on {jax.devices()[0].device_kind}, {os.cpu_count()} cores; {packages}")
    for name in names or NAMES:
        job = RACES.get(name)
        print(race.report(job, race.run(job)) if job else REPORTS[name](), flush=True)


main(sys.argv[1:])
