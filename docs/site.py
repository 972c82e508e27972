"""The two pages that MkDocs is given: the README, and every public docstring."""

import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import jaxfilter


class Doctests(griffe.Extension):
    """Griffe reads a doctest as code only under the heading "Examples"."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("Example:", "Examples:")


def entries(module, prefix):
    for name in sorted(module.__all__, key=str.lower):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from entries(value, f"{prefix}{name}.")
            continue
        options = f"heading: {prefix}{name}", f"toc_label: {prefix}{name}"
        # The methods of a result or a protocol are part of its reference.
        options += ("members: null",) * (name in ("Fit", "Result", "Method", "Model", "Family"))
        yield f"::: {value.__module__}.{value.__qualname__}\n    options:" + "".join(
            f"\n      {option}" for option in options
        )


def on_files(files, config):
    readme = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    pages = {
        "index.md": re.sub(r"\]\(docs/", "](", readme),
        "docstrings.md": "\n\n".join(["# Every docstring", *entries(jaxfilter, "jf.")]),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files
