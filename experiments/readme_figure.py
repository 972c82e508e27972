"""Draws the README's example into docs/example.png: python -m experiments.readme_figure"""

import re
from pathlib import Path

from matplotlib.figure import Figure

from jaxfilter.labelled import plots

ROOT = Path(__file__).parent.parent
names: dict = {}
text = (ROOT / "README.md").read_text(encoding="utf-8")
exec(re.findall(r"```python\n(.*?)```", text, re.S)[0], names)

with plots.style():
    axes = Figure(figsize=(9, 2.4)).subplots()
    axes.plot(names["truth"].states, "o", color=plots.DATA, ms=3.5, zorder=3, label="True state")
    axes.plot(names["extended"].mean, color=plots.FILTERED, lw=1, label="jf.Extended()")
    axes.plot(names["particle"].mean, color=plots.ESTIMATE, label="jf.Particle(10_000)")
    axes.set(title="One model, two smoothers", xlabel="Row")
    plots.legend_above(axes)
    axes.figure.savefig(ROOT / "docs" / "example.png", dpi=100)
