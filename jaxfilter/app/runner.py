"""One run from start to finish: check the output folder, compute, write, print."""

from pathlib import Path

from jaxfilter.app import terminal
from jaxfilter.app.cluster import Cluster
from jaxfilter.app.config.save import resolved_toml, version_notes
from jaxfilter.app.config.schema import TaskConfig
from jaxfilter.app.errors import InputError
from jaxfilter.app.output import OutputFolder
from jaxfilter.app.runtime import in_device_precision, jax_settings
from jaxfilter.app.tasks.registry import TASKS
from jaxfilter.app.tasks.report import Report
from jaxfilter.text import file_stem

SUMMARY_FORMAT_VERSION = 1


def run_task(
    config: TaskConfig,
    out: str | None,
    overwrite: bool,
    config_path: Path | None = None,
    cluster: Cluster | None = None,
) -> None:
    """Run a task, and write its results to ``out`` or to a new folder in ``results``."""
    task = TASKS[config.task]
    if task.streams and getattr(config, "file", None) == "-":
        if out is not None or overwrite:
            raise InputError("Standard input gives no folder of results; leave out --out.")
        with jax_settings(config.precision):
            task.module("stream").run(in_device_precision(config))
        return
    if out == "":
        raise InputError("--out is empty; name a folder.")
    if cluster is not None:
        cluster.check(config.task)
    resolved_toml(config)  # refuses now what could not be written later
    inputs = [Path(getattr(config, key)) for key in config.path_keys if getattr(config, key)]
    default = Path("results", _run_name(config, config_path))
    # Only a config that a run wrote has versions. It is a result, which --overwrite may replace.
    if config_path is not None and not config.versions:
        inputs.append(config_path)
    folder = OutputFolder(
        default if out is None else Path(out),
        overwrite=overwrite,
        numbered=out is None and not overwrite,
        inputs=inputs,
    )
    folder.reserve(["summary.json", "series.csv", "config.toml"])

    with terminal.exit_on_interrupt(), jax_settings(config.precision, alone=cluster is None):
        from jaxfilter.app import writers  # Deferred: it imports pandas and matplotlib.

        writes = cluster is None or cluster.join()
        config = in_device_precision(config)
        report: Report = task.module("run").run(config, folder.reserve)

    if not writes:
        report.clean_up()
        return
    notes = [*version_notes(config), *report.notes]
    summary = {"format_version": SUMMARY_FORMAT_VERSION, "task": config.task}
    with folder.staging() as staged:
        (staged / "config.toml").write_bytes(resolved_toml(config))
        writers.write_json(summary | report.summary | {"notes": notes}, staged / "summary.json")
        for name, table in ({"series.csv": report.series} | report.tables).items():
            writers.write_csv(table, staged / name)
        for name, draw in report.figures.items():
            writers.write_figure(draw, staged / name)
        for name, write in report.files.items():
            write(staged / name)

    report.clean_up()
    note_lines = [f"Note: {note}" for note in notes]
    terminal.show([*report.lines, "", *note_lines, f"Results are in {folder.path}"])


def _run_name(config: TaskConfig, config_path: Path | None) -> str:
    if config_path is not None and config_path.name != "config.toml":
        name = config_path.stem
    else:
        name = Path(getattr(config, "file", config.task)).stem
    return file_stem(name, config.task)
