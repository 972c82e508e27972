"""The ``jaxfilter`` command.

So that help is quick, a command imports what it needs only once it is chosen.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import click

from jaxfilter.app import datasets, terminal
from jaxfilter.app.cluster import Cluster
from jaxfilter.app.errors import InputError, RunError
from jaxfilter.app.tasks.registry import TASKS, Task
from jaxfilter.text import suggestion

FAILED = 1
BAD_INPUT = 2
CLOSED_PIPE = 141


def _fail(message: str, code: int) -> NoReturn:
    with suppress(OSError):
        terminal.show_error(message)
    sys.exit(code)


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        _fail(error.format_message(), BAD_INPUT)
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except RunError as error:
        _fail(str(error), FAILED)
    except MemoryError:
        _fail("Out of memory; use fewer rows or columns, or a smaller model.", FAILED)
    except KeyboardInterrupt:
        _fail("Interrupted.", terminal.INTERRUPTED)
    except BrokenPipeError:
        # Python flushes standard output again on exit, and would complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _fail("Standard output was closed before all was printed.", CLOSED_PIPE)
    except OSError as error:
        _fail(f"{error}.", FAILED)


class _Commands(click.Group):
    """A group that reports every expected failure as one line."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _one_line_errors():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _one_line_errors():
            return super().invoke(ctx)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name = args[0]
        if name not in self.commands and not ctx.resilient_parsing:
            raise InputError(f"There is no command {name!r}; {suggestion(name, self.commands)}")
        return super().resolve_command(ctx, args)


def _output_options() -> list[click.Parameter]:
    return [
        click.Option(
            ["--out"], metavar="DIR", help="Folder for the results. Default: a new one in results/."
        ),
        click.Option(["--overwrite"], is_flag=True, help="Replace the results of an earlier run."),
    ]


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="jaxfilter", message="jaxfilter %(version)s")
def main() -> None:
    """State-space models for time series.

    Try: jaxfilter decompose nile
    """


@main.command(params=_output_options())
@click.argument("config", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Change a key; may be repeated."
)
@click.option("--coordinator", metavar="HOST:PORT|auto", help="Share a study among processes.")
@click.option("--processes", type=click.IntRange(1), metavar="N", help="How many share it.")
@click.option("--process", type=click.IntRange(0), metavar="I", help="Which this is, from 0.")
def run(
    config: Path, settings: tuple[str, ...], out: str | None, overwrite: bool, **shared: Any
) -> None:
    """Run the task that a TOML config describes."""
    from jaxfilter.app.loading import load_config
    from jaxfilter.app.runner import run_task

    if shared["coordinator"] is None and any(value is not None for value in shared.values()):
        raise InputError("--processes and --process need --coordinator.")
    cluster = None if shared["coordinator"] is None else Cluster(**shared)
    run_task(load_config(config, settings), out, overwrite, config, cluster)


@main.command()
@click.option("--device", type=click.Choice(["cpu", "gpu", "tpu"]), help="Default: the best here.")
@click.option(
    "--precision", type=click.Choice(["float32", "float64"]), default="float32", show_default=True
)
@click.option(
    "--size", type=click.FloatRange(0.001, 100), default=1.0, help="Scale the work by this."
)
def bench(device: str | None, precision: str, size: float) -> None:
    """Time the main kinds of work on this machine's device."""
    from jaxfilter.app.runtime import jax_settings

    with terminal.exit_on_interrupt(), jax_settings(precision, tuned=False):
        from jaxfilter.app.bench import timings  # It imports JAX, which reads the settings.

        for line in timings(device, precision, size):
            terminal.show([line])


@main.command("datasets")
def list_datasets() -> None:
    """List the bundled data sets."""
    for name, description in datasets.DESCRIPTIONS.items():
        terminal.show([f"{name:<9}{description}", f"{'':<9}{datasets.CREDITS[name]}"])


class _TaskCommand(click.Command):
    """A task's command, which takes its flags and help from the schema when it is chosen."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.name, short_help=task.summary, callback=self._run)
        self.task = task

    def make_context(self, *args: Any, **settings: Any) -> click.Context:
        from jaxfilter.app import flags

        self.params = [*flags.parameters(self.task.schema), *_output_options()]
        self.help = self.task.schema.__doc__
        return super().make_context(*args, **settings)

    def _run(self, out: str | None, overwrite: bool, **values: Any) -> None:
        from jaxfilter.app import flags
        from jaxfilter.app.loading import config_from_flags
        from jaxfilter.app.runner import run_task

        run_task(config_from_flags(self.task.name, flags.given(values)), out, overwrite)


for _task in TASKS.values():
    if _task.summary:
        main.add_command(_TaskCommand(_task))
