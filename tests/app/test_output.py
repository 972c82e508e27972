import os
from pathlib import Path

import pytest

from jaxfilter.app.errors import InputError
from jaxfilter.app.output import OutputFolder
from jaxfilter.app.tasks.report import MAX_FIGURES, figure_names


def write(path, text, *, overwrite=False, numbered=False):
    folder = OutputFolder(path, overwrite=overwrite, numbered=numbered)
    with folder.staging() as staged:
        for name in "ab":
            (staged / name).write_text(text)
    return folder.path


def contents(path):
    return {file.name: file.read_text() for file in path.iterdir()}


def test_default_folders_are_numbered(tmp_path):
    paths = [write(tmp_path / "results" / "job", text, numbered=True) for text in "123"]
    assert [path.name for path in paths] == ["job", "job-2", "job-3"]
    assert [contents(path)["a"] for path in paths] == ["1", "2", "3"]


def test_overwriting_leaves_other_files(tmp_path):
    (tmp_path / "mine").write_text("kept")
    write(tmp_path, "old")
    with pytest.raises(InputError, match="--overwrite"):
        write(tmp_path, "new")
    write(tmp_path, "new", overwrite=True)
    assert contents(tmp_path) == {"a": "new", "b": "new", "mine": "kept"}


def test_a_failed_write_leaves_nothing(tmp_path):
    folder = OutputFolder(tmp_path / "deep" / "out", overwrite=False, numbered=False)
    with pytest.raises(InputError, match="No space"), folder.staging() as staged:
        (staged / "a").write_text("half")
        raise OSError(28, "No space left on device")
    assert contents(tmp_path) == {}


def test_a_failed_move_restores_the_earlier_results(tmp_path, monkeypatch):
    write(tmp_path, "old")

    def rename(source, target):
        if source.parts[-2:] == ("new", "b"):
            raise PermissionError(13, "Permission denied")
        os.rename(source, target)

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(InputError, match="Permission denied"):
        write(tmp_path, "new", overwrite=True)
    assert contents(tmp_path) == {"a": "old", "b": "old"}


@pytest.mark.parametrize("name", ["summary.json", "figure.png"])
def test_a_clash_is_refused_before_fitting(command, monkeypatch, name):
    monkeypatch.delattr("jaxfilter.app.tasks.decompose.run.decompose_column")
    Path(name).write_text("mine")
    assert "--overwrite" in command("decompose", "nile", "--out", ".", code=2)
    assert "not a folder" in command("decompose", "nile", "--out", f"{name}/out", code=2)
    assert contents(Path()) == {name: "mine"}


def test_inputs_are_never_replaced(command):
    Path("series.csv").write_text("x\n1\n2\n")
    Path("config.toml").write_text('task = "decompose"\nfile = "nile"')
    for start in [("decompose", "series.csv"), ("run", "config.toml")]:
        assert f"replace the input '{start[1]}'" in command(
            *start, "--out", ".", "--overwrite", code=2
        )


def test_figure_names_are_safe_distinct_and_few():
    names = figure_names(["../a", "A", "?", *map(str, range(30))])
    assert list(names.values())[:3] == [
        "figure-01-a.png",
        "figure-02-A.png",
        "figure-03-column.png",
    ]
    assert len(names) == MAX_FIGURES
