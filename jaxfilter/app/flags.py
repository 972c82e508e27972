"""The flags of a task's subcommand, made from its schema."""

from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from jaxfilter.app.config.schema import REPEATABLE, TaskConfig


def parameters(schema: type[TaskConfig]) -> list[click.Parameter]:
    """Return an argument for each required key and an option for each described one.

    They pass text on unchecked, so that a flag and a config key are judged by the same code.
    """
    found: list[click.Parameter] = []
    for key in schema.ordered_keys():
        field = schema.model_fields[key]
        if field.is_required() and key != "task":
            found.append(click.Argument([key]))
        elif field.description:
            found.append(_option(key, field))
    return found


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Leave out the flags that were not used, so that the schema's defaults apply."""
    return {key: value for key, value in values.items() if value not in (None, ())}


def _option(key: str, field: FieldInfo) -> click.Option:
    name = "--" + key.replace("_", "-")
    if field.annotation is bool:
        return click.Option([name], is_flag=True, help=field.description)
    has_default = field.default not in (None, [])
    return click.Option(
        [name],
        multiple=get_origin(field.annotation) is list or REPEATABLE in field.metadata,
        metavar=_metavar(field),
        help=f"{field.description} Default: {field.default}." if has_default else field.description,
    )


def _metavar(field: FieldInfo) -> str:
    if field.title:
        return field.title
    if get_origin(field.annotation) is Literal:
        return "|".join(map(str, get_args(field.annotation)))
    return "NUMBER" if field.annotation in (int, float, int | None, float | None) else "TEXT"
