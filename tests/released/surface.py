"""A description of all that is public, and what a later description has broken of an earlier one.

A description maps each name to its parts: arguments, fields, flags, keys or codes.
"""

import dataclasses
import inspect
from typing import Literal, get_args, get_origin

import click
import jax
import numpy as np

import jaxfilter as jf
from jaxfilter.app.cli import main
from jaxfilter.app.methods import METHODS
from jaxfilter.app.tasks.registry import TASKS
from tests.released.program import seasonal_series

# Users get these from a call, or subclass them, so their constructors are not public.
NOT_CONSTRUCTED = ("jf.Fit", "jf.Method", "jf.Result")
# These are the hooks for a user's own method. Other functions of a method take private types.
HOOKS = ("start", "step", "prepare", "predict_observation", "quantiles")


def current():
    return dict(sorted((library() | returned() | commands() | configs()).items()))


def broken(recorded, now):
    """A line for each removal, change, and new part that old callers would have to give."""
    lines = []
    for name, parts in recorded.items():
        if name not in now:
            lines.append(f"{name} is gone")
            continue
        for part, was in parts.items():
            is_optional_now = (
                now[name].get(part, "").startswith(was.replace(", required", ", default "))
            )
            is_wider = (was, now[name].get(part)) == ("value", "repeated value")
            is_wider |= was.endswith(", required") and is_optional_now
            if now[name].get(part) != was and not is_wider:
                lines.append(f"{name}: {part} was [{was}], and is [{now[name].get(part, 'gone')}]")
        for part, new in now[name].items():
            if part not in parts and new.endswith("required"):
                lines.append(f"{name}: {part} is new and required")
    return lines


def arguments(function, is_method=False):
    parts = {}
    for at, each in enumerate(list(inspect.signature(function).parameters.values())[is_method:]):
        kind = each.kind.description + ("" if each.kind == each.KEYWORD_ONLY else f" {at}")
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            parts[each.name] = kind
        elif each.default is each.empty:
            parts[each.name] = f"{kind}, required"
        else:
            default = "MISSING" if each.default is dataclasses.MISSING else repr(each.default)
            parts[each.name] = f"{kind}, default {default}"
    return {name: text for name, text in parts.items() if not name.startswith("_")}


def members(name, owner, without=()):
    """The fields and methods of a class or an instance, and the arguments of the methods."""
    kind = owner if isinstance(owner, type) else type(owner)
    names = {*dir(owner), *getattr(kind, "__dataclass_fields__", ())}
    if owner is not kind:
        names |= set(getattr(owner, "extras", ()))
    builtin = {n for base in kind.__mro__ if base.__module__ == "builtins" for n in dir(base)}
    found = {name: {}}
    for member in sorted(n for n in names - builtin - set(without) if not n.startswith("_")):
        value = getattr(kind, member, None)
        if not (inspect.isfunction(value) or inspect.ismethod(value)):
            found[name][member] = "field"
        elif not issubclass(kind, jf.Method) or (kind is jf.Method and member in HOOKS):
            found[name][member] = "method"
            found[f"{name}.{member}()"] = arguments(value, inspect.isfunction(value))
    return found


def library(module=jf, prefix="jf"):
    found = {}
    for short in module.__all__:
        name, value = f"{prefix}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            found |= library(value, name)
        elif value is jf.Status:
            found[name] = {code.name: f"code {code.value}" for code in value}
            found[name] |= {"message": "field"} if hasattr(value.OK, "message") else {}
        elif isinstance(value, type) and issubclass(value, Exception):
            bases = [base for base in value.__mro__ if base.__module__ == "builtins"]
            found[name] = {base.__name__: "base class" for base in bases[:-2]}
        else:
            if isinstance(value, type):
                found |= members(name, value)
            if name not in NOT_CONSTRUCTED:
                found[f"{name}()"] = arguments(value)
    return found


def returned():
    """Result types have no public names, so each goes by a call that returns one."""
    key, y, adaptive, background = (
        jax.random.key(0),
        np.sin(np.arange(64.0)),
        jf.adaptive,
        jf.background,
    )
    model = jf.LinearGaussian(
        transition=0.5, transition_cov=1.0, observation=1.0, observation_cov=1.0, initial_cov=1.0
    )

    def traced(function, *rest, **options):
        """The result for `y` with shapes for its arrays, which compiles nothing."""
        return jax.eval_shape(lambda y: function(y, *rest, **options), y)

    def filtered(method):
        return traced(lambda y: jf.filter(model, y, method, key=key))

    results = {
        "jf.NumericalError()": jf.NumericalError(jf.Status.NOT_FINITE),
        "jf.filter(Kalman)": filtered(jf.Kalman(concentrate=True)),
        "jf.filter(Particle)": filtered(jf.Particle(4)),
        "jf.filter(Grid)": filtered(jf.Grid(20, (-5.0, 5.0))),
        "jf.filter(Trellis)": filtered(jf.Trellis(3, 3, max_nodes=4)),
        "jf.simulate()": traced(lambda y: jf.simulate(model, 2, key=key)),
        "jf.start()": traced(lambda y: jf.start(model)),
        "jf.select()": jf.select([jf.Structural(trend=1, seasonal=2)], seasonal_series()),
        "jf.adaptive.varma()": traced(adaptive.varma, 1),
        "jf.adaptive.least_squares()": traced(adaptive.least_squares, y),
        "jf.adaptive.ragged_edge()": traced(lambda y: adaptive.ragged_edge(model, y)),
        "jf.adaptive.step(varma)[1]": traced(
            lambda y: adaptive.step(adaptive.start_varma(1, 1), y[0])[1]
        ),
        "jf.adaptive.step(least_squares)[1]": traced(
            lambda y: adaptive.step(adaptive.start_least_squares(1), y[0], y[1])[1]
        ),
        "jf.background.remove()": traced(background.remove, 1.0, 8.0, shape="cos"),
        "jf.background.changing_variance()": traced(background.changing_variance),
        "jf.background.simulate()": traced(lambda y: background.simulate(key, 64)),
        "jf.background.simulate_record()": background.simulate_record(key, 2),
        "jf.background.split_record()": background.split_record(np.ones((8, 1)), [0, 1], 1.0, 1.1),
        "jf.monitor.run()": traced(jf.monitor.run),
        "jf.monitor.start()": jf.monitor.start(),
        "jf.monitor.step()[1]": traced(lambda y: jf.monitor.step(jf.monitor.start(), y[0])[1]),
    }
    found = {}
    for call, result in results.items():
        name = f"result of {call}"
        found |= members(name, result, without=("belief", "method"))  # a stream's own workings
        if isinstance(result, tuple):  # it can be unpacked, so the order counts
            found[name] |= {field: f"field {at}" for at, field in enumerate(result._fields)}
    return found


def commands(command=main, name="jaxfilter", parent=None):
    context = command.make_context(name, [], parent, resilient_parsing=True)
    parts, place = {}, 0
    for each in command.get_params(context):
        info = each.to_info_dict()
        if isinstance(each, click.Argument):
            place += 1
            kind, spellings = "argument", [f"argument {place}"]
        else:
            kind = "switch" if each.is_flag else "repeated value" if each.multiple else "value"
            spellings = [*each.opts, *each.secondary_opts]
        if info["default"] is not None and kind != "switch":
            kind += f", default {info['default']!r}"
        for spelling in spellings:
            parts[spelling] = kind + (", required" if each.required else "")
            parts |= {f"{spelling} {word}": "choice" for word in info["type"].get("choices", ())}
    found = {name: parts}
    for word, subcommand in getattr(command, "commands", {}).items():
        found |= commands(subcommand, f"{name} {word}", context)
    return found


def choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for part in get_args(annotation) for choice in choices(part)]


def configs():
    found = {"config method names": dict(METHODS)}
    for name, task in TASKS.items():
        parts = found[f"config {name}"] = {}
        for key, field in task.schema.model_fields.items():
            default = field.get_default(call_default_factory=True)
            parts[key] = "required" if field.is_required() else f"default {default!r}"
            parts |= {f"{key} = {choice}": "choice" for choice in choices(field.annotation)}
    return found
