"""From a TOML file, ``--set`` or flags to a checked config."""

import codecs
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jaxfilter.app import datasets
from jaxfilter.app.config.schema import FORMAT_VERSION, TaskConfig
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.registry import TASKS
from jaxfilter.text import shortened, suggestion

MAX_CONFIG_BYTES = 1_000_000


def load_config(path: Path, settings: Sequence[str] = ()) -> TaskConfig:
    """Read a config and apply each ``key=value``.

    Paths in the file are relative to the file, and those in settings to the working directory.
    """
    in_file = _read_toml(path)
    changes = dict(map(_parse_setting, settings))
    values = in_file | changes
    _check_format(values.get("format_version"))
    schema = _find_schema(values)
    config = _validate(schema, values)
    keys = (*schema.path_keys, *schema.function_keys, *schema.method_keys)
    folders = {key: Path() if key in changes else path.parent for key in keys}
    return _with_full_paths(config, folders)


def config_from_flags(task: str, values: Mapping[str, Any]) -> TaskConfig:
    config = _validate(TASKS[task].schema, {"task": task, **values}, as_flags=True)
    return _with_full_paths(config, dict.fromkeys(config.path_keys, Path()))


def _read_toml(path: Path) -> dict[str, Any]:
    name = repr(str(path))
    try:
        with path.open("rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
    except FileNotFoundError:
        neighbours = [str(neighbour) for neighbour in sorted(path.parent.glob("*.toml"))[:12]]
        hint = suggestion(str(path), neighbours) if neighbours else "give the path of a TOML file."
        raise InputError(f"There is no config {name}; {hint}") from None
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if len(content) > MAX_CONFIG_BYTES:
        raise InputError(f"{name} is over {MAX_CONFIG_BYTES // 10**6} MB, the limit for a config.")
    # Windows editors and shells add a byte-order mark, or save as UTF-16.
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{name} is not UTF-8 text; save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {shortened(str(error), 200)}.") from None


def _parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals):
        raise InputError(f"--set needs key=value, such as trend=2, not {shortened(setting)!r}.")
    if not text.startswith(("[", "{", '"', "'")):
        return key, text  # The schema converts it, as it does a flag.
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise InputError(
            f'--set {key}: {shortened(text)!r} is not a TOML value; write a list as ["a", "b"].'
        ) from None


def _check_format(version: object) -> None:
    # This comes first, because a newer format may have tasks and keys that are unknown here.
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"The config has format_version {version}, and this jaxfilter reads up to "
            f"{FORMAT_VERSION}; upgrade jaxfilter."
        )


def _find_schema(values: Mapping[str, Any]) -> type[TaskConfig]:
    if "task" not in values:
        lines = " or ".join(f'task = "{name}"' for name in TASKS)
        raise InputError(f"The config names no task; put {lines} at its top.")
    task = str(values["task"])
    if task not in TASKS:
        raise InputError(f"There is no task {shortened(task)!r}; {suggestion(task, TASKS)}")
    return TASKS[task].schema


def _validate(
    schema: type[TaskConfig], values: Mapping[str, Any], *, as_flags: bool = False
) -> TaskConfig:
    for key in values:
        if key not in schema.model_fields:
            hint = suggestion(key, schema.ordered_keys())
            raise InputError(f"There is no config key {shortened(key)!r}; {hint}")
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
    message = problem["msg"].removeprefix("Value error, ")
    if not problem["loc"]:
        raise InputError(message)
    key = str(problem["loc"][0])
    if problem["type"] == "missing":
        raise InputError(f"The config needs the key {key!r}.")
    is_flag = as_flags and schema.model_fields[key].description
    name = "--" + key.replace("_", "-") if is_flag else f"Key {key!r}"
    _, should, need = message.partition("should ")
    need = should + need.partition(", unable to")[0].partition(", got ")[0]
    raise InputError(f"{name} {need or 'is wrong'}, not {shortened(repr(problem['input']))}.")


def _with_full_paths(config: TaskConfig, folders: Mapping[str, Path]) -> TaskConfig:
    """Make the config mean the same in any working directory."""

    def full(given: str, folder: Path, is_function: bool) -> str:
        path = folder / os.path.expanduser(given)
        if is_function:
            is_path = given.rpartition(":")[0].endswith(".py")
        else:
            is_path = given not in (*datasets.NAMES, "-") or os.path.isfile(path)
        return os.path.join(os.path.realpath(path.parent), path.name) if is_path else given

    def resolved(key: str, value: Any, folder: Path) -> Any:
        if isinstance(value, dict):  # a method's table, or a table of them
            return {name: resolved(name, item, folder) for name, item in value.items()}
        names_file = isinstance(value, str) and key in (*folders, "name")
        return full(value, folder, key not in config.path_keys) if names_file else value

    changes = {key: resolved(key, getattr(config, key), at) for key, at in folders.items()}
    return config.model_copy(update=changes)
