"""Record a release: run `python -m tests.released.record` in a checkout of it.

The files here are from 0.1.0, commit 22bf5f0. Never record again to make a test pass.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from tests.released import program, surface

HERE = Path(__file__).parent


def write(name, content):
    text = json.dumps(content, indent=2, ensure_ascii=False)
    text = re.sub(r'\[\n[^"]*\]', lambda array: json.dumps(json.loads(array[0])), text)
    (HERE / name).write_text(text + "\n", encoding="utf-8")


def main():
    jax.config.update("jax_enable_x64", True)
    write("surface.json", surface.current())
    results = {
        name: {key: np.asarray(value).tolist() for key, value in part().items()}
        for name, part in program.PARTS.items()
    }
    write("results.json", results)
    with tempfile.TemporaryDirectory() as out:
        words = ["decompose", "nile", "--trend", "1", "--forecast", "3", "--out", out]
        subprocess.run([sys.executable, "-m", "jaxfilter", *words], check=True)
        for name in ("config.toml", "summary.json"):
            shutil.copyfile(Path(out, name), HERE / name)


if __name__ == "__main__":
    main()
