"""Draws the figures of docs/gallery.md: python -m experiments.gallery

Each image there follows the command that makes it, and is named after the file that it writes.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parent.parent
WIDTH = 900

text = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
for command, image in re.findall(r"^`(jaxfilter [^`]*)`\n\n!\[.*\]\((.*)\)", text, re.M):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", *shlex.split(command), "--out", folder], cwd=ROOT, check=True
        )
        figure = Image.open(Path(folder) / image.partition(".")[2]).convert("RGB")
    figure.thumbnail((WIDTH, 10 * WIDTH))
    figure.quantize(method=Image.Quantize.FASTOCTREE).save(ROOT / "docs" / image, optimize=True)
