"""Commands, configs and errors: everything that needs no fit."""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from jaxfilter.app import datasets
from jaxfilter.app.config.save import resolved_toml, version_notes
from jaxfilter.app.folders import cache_folder
from jaxfilter.app.loading import config_from_flags, load_config
from jaxfilter.app.tasks.registry import TASKS

ROOT = Path(__file__).parents[2]
NILE = 'task = "decompose"\nfile = "nile"\n'
HELP = ["-m", "jaxfilter", "--help"]
COMMAND_HELP = ["-m", "jaxfilter", "decompose", "--help"]
EVERY_SCHEMA = "from jaxfilter.app.cli import TASKS; print([t.schema for t in TASKS.values()])"


@pytest.mark.parametrize(
    ("arguments", "shown", "unneeded"),
    [
        (HELP, TASKS["decompose"].summary, {"pydantic"}),
        (COMMAND_HELP, "--seasonal", set()),
        (["-c", EVERY_SCHEMA], "StudyConfig", set()),
    ],
    ids=["help", "command help", "every schema"],
)
def test_help_and_schemas_import_nothing_heavy(arguments, shown, unneeded):
    program = [sys.executable, "-X", "importtime", *arguments]
    result = subprocess.run(program, capture_output=True, text=True, check=True, cwd=ROOT)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported and shown in result.stdout
    assert not imported & {"jax", "numpy", "pandas", "matplotlib", *unneeded}


def test_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    program = [sys.executable, "-m", "jaxfilter", "datasets"]
    result = subprocess.run(program, stdout=writer, stderr=subprocess.PIPE, text=True, cwd=ROOT)
    os.close(writer)
    assert (result.returncode, result.stderr.count("\n")) == (141, 1)


def test_interrupt_ends_the_process():
    program = (
        "import signal, jaxfilter.app.terminal as terminal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with terminal.exit_on_interrupt(): signal.raise_signal(signal.SIGINT)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, cwd=ROOT)
    assert (result.returncode, result.stderr.strip()) == (130, b"Error: Interrupted.")


def test_version_and_datasets(command):
    assert command("--version") == f"jaxfilter {version('jaxfilter')}\n"
    listing = command("datasets")
    assert all(name in listing and datasets.CREDITS[name] in listing for name in datasets.NAMES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("decompos nile", "did you mean 'decompose'"),
        ("decompose", "Missing argument 'FILE'"),
        ("decompose nile --trnd 1", "--trend"),
        ("decompose nile --trend 4", "--trend should be an order from 0 to 3"),
        ("decompose nile --seasonal nan", "--seasonal should be a period"),
        ("decompose nile --coverage 95", "--coverage should be less than 1"),
        ("decompose nile --forecast 100001", "100000"),
        ("decompose nile --precision half", "'float64' or 'float32'"),
        ("decompose nil", "did you mean 'nile'"),
        ("decompose nile --column volme", "nile: There is no column 'volme'; did you mean 'vol"),
        ("decompose nile --harmonics 2", "needs a season"),
        ("decompose nile --seasonal 101", "longer than the series"),
        ("decompose nile --regressor volume", "none is left"),
        ("decompose nile --trend 0,1,2,3 --ar 0,1,2,3,4,5,6", "28 candidates"),
        ("decompose co2 --seasonal 600", "the limit is 500"),
        ("decompose co2 --seasonal 490 --forecast 100000", "over 50,000,000"),
        ("decompose macro --regressor pop --forecast 2", "regressors' future values"),
        ("run absent.toml", "There is no config"),
        ("run .", "Cannot read"),
    ],
)
def test_bad_arguments(command, arguments, message):
    assert message in command(*arguments.split(), code=2)
    assert not os.listdir()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NILE + "seasonl = 4", "did you mean 'seasonal'"),
        (NILE + "forecast = true", "'forecast' should be a number"),
        (NILE + "forecast = 1.5", "'forecast' should be a valid integer, not 1.5"),
        (NILE + "trend = []", "'trend' should be an order"),
        (NILE + "column = {a = 1}", "'column' should be a valid string"),
        (NILE + "trend = ", "not valid TOML"),
        (NILE + '"\\u001b[2J" = 1', r"'\x1b[2J'"),
        (NILE + "#" * 1_000_000, "the limit"),
        (NILE + "trend = " + "[" * 5_000, "not valid TOML"),
        ('format_version = 2\ntask = "later"', "upgrade jaxfilter"),
        ('task = "decompse"', "did you mean 'decompose'"),
        ('task = "decompose"', "needs the key 'file'"),
        ('task = "decompose"\nfile = "a\\u0000"', "null character"),
        ("", "names no task"),
        ("# caf\xe9", "save it as UTF-8"),
    ],
    ids=lambda text: text[-20:],
)
def test_bad_config(command, content, message):
    Path("job.toml").write_text(content, encoding="latin-1")
    assert message in command("run", "job.toml", code=2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_config_saved_on_windows(tmp_path, encoding):
    (tmp_path / "job.toml").write_text(NILE, encoding=encoding, newline="\r\n")
    assert load_config(tmp_path / "job.toml") == config_from_flags("decompose", {"file": "nile"})


def test_settings_and_paths(command, tmp_path):
    path = tmp_path / "jobs" / "job.toml"
    path.parent.mkdir()
    path.write_text('task = "decompose"\nfile = "a.csv"\nmissing = -999\ntrend = 3')
    config = load_config(path, ["trend=2,1", "column=2020", 'regressor=["a,b", "c"]', "seasonal=0"])
    assert config.file == str(tmp_path / "jobs" / "a.csv")
    assert (config.trend, config.seasonal, config.missing) == ([1, 2], "none", ["-999"])
    assert (config.column, config.regressor) == (["2020"], ["a,b", "c"])
    assert load_config(path, ["file=b.csv"]).file == str(tmp_path / "b.csv")
    assert "key=value" in command("run", str(path), "--set", "trend", code=2)
    assert "not a TOML value" in command("run", str(path), "--set", "column=[a]", code=2)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_resolved_config_loads_as_the_original(path, tmp_path):
    config = load_config(path)
    (tmp_path / "config.toml").write_bytes(resolved_toml(config))
    resolved = load_config(tmp_path / "config.toml")
    assert resolved.model_copy(update={"versions": {}}) == config
    assert version_notes(resolved) == []
    assert "jax 0.1 " in version_notes(resolved.model_copy(update={"versions": {"jax": "0.1"}}))[0]


@pytest.mark.parametrize("task", TASKS)
def test_every_key_is_documented(task):
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    keys = TASKS[task].schema.model_fields
    assert [key for key in keys if f"`{key}`" not in pages and f"`--{key}`" not in pages] == []


def test_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == str(tmp_path / "jaxfilter")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "mine"))
    assert cache_folder() == str(tmp_path / "mine")
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert cache_folder() is None
