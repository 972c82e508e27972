"""What higher layers need done on behalf of the numerical ones, which touch no file."""

from collections.abc import Callable

before_compiling: list[Callable[[], None]] = []
