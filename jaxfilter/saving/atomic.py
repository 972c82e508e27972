"""Writing a file whole or not at all."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def write_json(content: dict[str, Any], target: Path) -> None:
    with tempfile.TemporaryDirectory(prefix=".jaxfilter-", dir=target.parent) as scratch:
        with open(Path(scratch, "state"), "w", encoding="utf-8") as file:
            file.write(json.dumps(content, allow_nan=False))
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, target)
