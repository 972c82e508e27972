"""Runs the manual: every Python block, and every `jaxfilter` line of a bash block."""

import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

import jaxfilter as jf
from jaxfilter.app.cache import cached_in
from jaxfilter.app.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x != PAGES[0])) for x in PAGES]
)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"^```(python|bash)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^jaxfilter (.*)", code if language == "bash" else "", re.M):
            result = CliRunner().invoke(main, shlex.split(line, comments=True))
            assert result.exit_code == 0, (line, result.output)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), (target, anchor)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def public(module=jf, prefix="jf."):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def test_the_reference_has_every_public_name_with_its_arguments():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"`(jf\.[\w.]+)\(([^)]*)\)`", text))
    assert set(re.findall(r"`(jf\.[\w.]+)", text)) == set(dict(public()))
    for name, arguments in listed.items():
        words = []
        for one in inspect.signature(dict(public())[name]).parameters.values():
            if not one.name.startswith("_"):
                words += ["*"] * (one.kind == one.KEYWORD_ONLY and "*" not in words) + [one.name]
        assert arguments == ", ".join(words), name


def test_every_public_docstring_has_its_arguments_its_result_and_an_example():
    for name, value in public():
        text = inspect.getdoc(value)
        assert "Example:" in text and (isinstance(value, type) or "Returns:" in text), name
        if name not in ("jf.ConvergenceWarning", "jf.Fit", "jf.Result", "jf.Status"):
            listed = re.findall(r"^    ([\w, ]+):", text, re.M)
            assert set(inspect.signature(value).parameters) <= set(", ".join(listed).split(", ")), (
                name
            )


@pytest.mark.slow
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, names = doctest.DocTestRunner(), {"jax": jax, "jnp": jnp, "np": np, "jf": jf}
    with cached_in(jax.config.jax_compilation_cache_dir):  # undoes the example of enable_cache
        for name, value in sorted(public(), key=lambda pair: pair[0] == "jf.enable_cache"):
            runner.run(doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, None))
    assert runner.tries > 100 and not runner.failures
