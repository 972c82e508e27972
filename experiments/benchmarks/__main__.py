"""python -m experiments.benchmarks [NAME ...]"""

import os
import sys
from importlib.metadata import version

import jax

from experiments.benchmarks import background, extended, kalman, particle, race, varma

RACES = kalman.RACES | particle.RACES | extended.RACES | varma.RACES | background.RACES


def main(names: list[str]) -> None:
    if unknown := set(names) - set(RACES):
        sys.exit(f"no benchmark is named {sorted(unknown)}; choose from {list(RACES)}")
    jax.config.update("jax_enable_x64", True)
    packages = ", ".join(f"{n} {version(n)}" for n in ("jax", "statsmodels", "dynamax", "cuthbert"))
    print(f"float64 on {jax.devices()[0].device_kind}, {os.cpu_count()} cores; {packages}")
    for name in names or RACES:
        print(race.report(RACES[name], race.run(RACES[name])), flush=True)


main(sys.argv[1:])
