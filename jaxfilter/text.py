"""Keeping a user's text inert in the terminal, in a spreadsheet and in a file name."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

# Controls, invisible formatting such as right-to-left overrides, and line separators.
_UNPRINTABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


def printable(text: str) -> str:
    """Return one line in which control characters are spelt out."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in _UNPRINTABLE else letter
        for letter in text
    )


def shortened(text: str, length: int = 50) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def file_stem(text: str, fallback: str) -> str:
    """Return a short name that is valid on any file system."""
    return re.sub(r"[^\w-]+", "_", text)[:50].strip("_-") or fallback


def suggestion(wanted: str, choices: Iterable[str]) -> str:
    """Return the end of a message about a name that is not among the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(wanted.lower()[:100], choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}."
