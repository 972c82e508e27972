"""Loading a function that a config names, and reporting its failures in one line."""

import importlib
import os
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jaxfilter as jf
from jaxfilter.app.errors import InputError, RunError
from jaxfilter.text import shortened, suggestion

_FILE_MODULE = "_jaxfilter_user_code"


def load_model(reference: str) -> Callable[..., Any]:
    """Return a function of ``jf.examples`` by its bare name, or else the user's own."""
    if ":" in reference:
        return load_function(reference)
    if reference.endswith(".py"):
        raise InputError(f"Name the function too, as in '{Path(reference).name}:build'.")
    if reference not in jf.examples.__all__:
        hint = suggestion(reference, jf.examples.__all__)
        raise InputError(f"There is no built-in model {shortened(reference)!r}; {hint}")
    return getattr(jf.examples, reference)


def load_function(reference: str) -> Callable[..., Any]:
    """Import ``file.py:function`` or ``package.module:function``, which runs that module."""
    source, _, name = reference.rpartition(":")
    is_file = source.endswith(".py")
    if not (name.isidentifier() and (is_file or all(map(str.isidentifier, source.split("."))))):
        raise InputError(
            f"{shortened(reference)!r} names no function; write 'file.py:function' or "
            "'package.module:function'."
        )
    if is_file and not os.path.isfile(source):
        raise InputError(f"There is no Python file {source!r}.")
    with one_line_failures(reference):
        module = _run_file(Path(source)) if is_file else importlib.import_module(source)
    function = getattr(module, name, None)
    if not callable(function):
        own = [
            key
            for key, value in vars(module).items()
            if isinstance(value, types.FunctionType) and value.__module__ == module.__name__
        ]
        hint = suggestion(name, own) if own else "it defines none."
        raise InputError(f"{source!r} has no function {shortened(name)!r}; {hint}")
    return function


def required_model(model: Any) -> "jf.Model":
    if not isinstance(model, jf.Model):
        raise InputError(
            "The model's function must return a model such as jf.StateSpace or "
            f"jf.LinearGaussian, not {type(model).__name__}."
        )
    return model


@contextmanager
def one_line_failures(reference: str) -> Iterator[None]:
    """Put this round whatever may call the user's code. JAX traces a model's parts late."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except jf.NumericalError as error:
        raise RunError(f"Cannot run {_short(reference)}: {error}.") from None
    except (Exception, SystemExit) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error):
            raise MemoryError from error
        text = error.msg if isinstance(error, SyntaxError) else str(error)
        first_line = shortened(str(text).strip().partition("\n")[0].rstrip("."), 300)
        cause = ": ".join(filter(None, [type(error).__name__, first_line]))
        raise InputError(f"{_place(error, reference)}: {cause}.") from None


def _run_file(path: Path) -> types.ModuleType:
    # The file may import its neighbours. They come last, so that none hides an installed package.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module = sys.modules[_FILE_MODULE] = types.ModuleType(_FILE_MODULE)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _place(error: BaseException, reference: str) -> str:
    """Name the last line of the named module that the error passed through."""
    source = reference.rpartition(":")[0]
    if isinstance(error, SyntaxError) and error.filename:
        return f"{Path(error.filename).name}, line {error.lineno}"
    file = getattr(sys.modules.get(source), "__file__", source)
    frames = [item for item in traceback.extract_tb(error.__traceback__) if item.filename == file]
    if not frames:
        return f"Cannot run {_short(reference)}"
    return f"{Path(file).name}, line {frames[-1].lineno}"


def _short(reference: str) -> str:
    return repr(shortened(Path(reference).name))
