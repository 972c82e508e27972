"""What the release offered and computed. A later version may add to it, and change none of it."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import jaxfilter as jf
from jaxfilter.app.cli import main
from tests.released import program, surface

HERE = Path(__file__).parent
# A fit stops within 10⁻⁶ of the greatest log-likelihood, so within √(2 × 10⁻⁶) standard errors of
# the best parameters. Two fits may be on opposite sides.
GAIN, ERRORS = 1e-6, 3e-3
# The share by which that can move a standard error, a component or a test of the residuals.
DERIVED = 1e-2


def recorded(name):
    return json.loads((HERE / name).read_text(encoding="utf-8"))


def assert_kept(now, of_results):
    before = recorded("surface.json")
    before = {name: before[name] for name in before if name.startswith("result of") == of_results}
    lines = surface.broken(before, now)
    assert not lines, "\n".join(lines)


def test_no_name_argument_flag_or_key_is_gone_or_changed():
    assert_kept(surface.library() | surface.commands() | surface.configs(), of_results=False)


@pytest.mark.slow
def test_no_field_of_a_result_is_gone():
    assert_kept(surface.returned(), of_results=True)


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a, b=1, new=0, *, other=0, c=2: 0, None),
        (lambda a=0, b=1, *, c=2: 0, None),
        (lambda a, b=1: 0, "c was [keyword-only, default 2], and is [gone]"),
        (lambda a, b=3, *, c=2: 0, "default 3"),
        (lambda renamed, b=1, *, c=2: 0, "a was"),
        (lambda a, new=0, b=1, *, c=2: 0, "b was"),
        (lambda a, *, b=1, c=2: 0, "b was"),
        (lambda a, b=1, *, c=2, new: 0, "new is new and required"),
    ],
    ids=["same", "added", "optional", "removed", "default", "renamed", "moved", "kind", "required"],
)
def test_the_check_allows_only_additions(later, complaint):
    before = {"f()": surface.arguments(lambda a, b=1, *, c=2: 0)}
    lines = surface.broken(before, {"f()": surface.arguments(later), "g()": {"x": "required"}})
    assert complaint in lines[0] if complaint else not lines


def test_the_check_sees_changes_in_the_library(monkeypatch):
    before = surface.library()
    monkeypatch.delattr(jf.Fit, "components")
    monkeypatch.setattr(jf.monitor, "__all__", [x for x in jf.monitor.__all__ if x != "step"])
    monkeypatch.setattr(jf.monitor, "start", lambda *, quiet_rows=1: None)
    names = {line.split()[0].rstrip(":") for line in surface.broken(before, surface.library())}
    assert names == {"jf.Fit", "jf.Fit.components()", "jf.monitor.start()", "jf.monitor.step()"}


def allowance(part, name, expected):
    values = np.asarray(expected[name], float)
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    if part != "structural":
        return 1e-8 * size
    owner, field = name.split(".")
    if owner == "fit":
        return 2 * GAIN if field == "aic" else GAIN
    if owner == "params":
        return ERRORS * expected[f"standard_errors.{field}"]
    return DERIVED * (min(expected[f"{owner}.std"]) if field == "mean" else size)


# The release's monitor raised up to twenty times the false alarms that it promised, so its
# probabilities were wrong. What it found still holds.
CORRECTED = "monitor", "saved_monitor"


@pytest.mark.parametrize("part", CORRECTED)
def test_the_monitor_finds_what_the_release_did(part):
    before, now = (
        {name.split(".")[1]: np.asarray(values) for name, values in one.items()}
        for one in (recorded("results.json")[part], program.PARTS[part]())
    )
    for name, values in before.items():
        assert (now[name].shape, now[name].dtype.kind) == (values.shape, values.dtype.kind)
    for rows in (lambda x: x["change_index"][x["alarm"]], lambda x: np.flatnonzero(x["alarm"])):
        assert len(rows(now)) == len(rows(before)) == 1 and abs(rows(now) - rows(before)) <= 1
    is_known = np.isfinite(before["level_std"])
    np.testing.assert_array_equal(np.isfinite(now["level_std"]), is_known)
    assert (
        np.median(np.abs(now["level"] - before["level"])[is_known] / before["level_std"][is_known])
        < 1
    )
    assert (now["outlier_probability"][before["outlier_probability"] > 0.99] > 0.5).all()


@pytest.mark.parametrize("part", [x for x in recorded("results.json") if x not in CORRECTED])
def test_results_are_those_of_the_release(part):
    expected, found = recorded("results.json")[part], program.PARTS[part]()
    for name, values in expected.items():
        ours, theirs, most = (
            np.asarray(found[name]),
            np.asarray(values),
            allowance(part, name, expected),
        )
        assert (ours.shape, ours.dtype.kind) == (theirs.shape, theirs.dtype.kind), name
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=most, err_msg=name)


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    found = {path: type(value)}
    for key, item in items:
        found |= leaves(item, (*path, key))
    return found


@pytest.mark.slow
def test_a_config_that_the_release_wrote_gives_its_summary(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["run", str(HERE / "config.toml"), "--out", "out"])
    assert result.exit_code == 0, result.output
    summary = recorded("summary.json")
    errors = summary["columns"]["volume"]["standard_errors"]
    found = leaves(json.loads(Path("out/summary.json").read_text(encoding="utf-8")))
    for path, value in leaves(summary).items():
        assert path in found
        if not isinstance(value, float):
            assert found[path] == value, path
            continue
        if "params" in path:
            most = ERRORS * errors[path[-1]]
        elif "standard_errors" in path or "diagnostics" in path:
            most = DERIVED * abs(value)
        else:
            most = 2 * GAIN
        assert abs(found[path] - value) <= most, path
