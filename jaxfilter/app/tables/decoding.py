"""Turning bytes into text, a block of whole lines at a time."""

import codecs
import re
from collections.abc import Iterator

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import quoted

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK_BYTES = 1_000_000


class Text:
    """A file's text, which can be gone through many times and is never held whole."""

    def __init__(self, content: bytes, encoding: str | None, notes: list[str]) -> None:
        encoding = encoding or _marked_encoding(content)
        self._content, self._encoding, self._errors = content, encoding or "utf-8", "strict"
        try:
            "0".encode(self._encoding)  # Unlike a decoder, this refuses codecs such as "hex".
            self._check()
        except LookupError:
            raise InputError(
                f"Unknown encoding {quoted(encoding)}; "
                "give --encoding a name such as utf-8 or cp1252."
            ) from None
        except UnicodeError:
            if encoding:
                raise InputError(
                    f"The file is not {encoding} text; name its encoding with --encoding."
                ) from None
            # The code pages agree on digits, so a wrong guess can garble names but not numbers.
            self._encoding, self._errors = "cp1252", "replace"
            self._check()
            notes.append("Read the text as cp1252; if names look wrong, pass --encoding.")

    def __iter__(self) -> Iterator[str]:
        """Yield blocks of whole lines, each line but the file's last ending in a line feed."""
        decoder = codecs.getincrementaldecoder(self._encoding)(self._errors)
        rest = ""
        for start in range(0, len(self._content), _BLOCK_BYTES):
            is_last = start + _BLOCK_BYTES >= len(self._content)
            text = rest + decoder.decode(self._content[start : start + _BLOCK_BYTES], is_last)
            text = text if start else text.removeprefix("\ufeff")
            if is_last:
                yield _with_line_feeds(text.removesuffix("\x1a"))
                return
            # Carriage returns at the very end may belong to a line feed in the next block.
            settled = len(text) - text.endswith("\r") - text.endswith("\r\r")
            block, end, rest = _with_line_feeds(text[:settled]).rpartition("\n")
            rest += text[settled:]
            limits.check_count(len(rest), limits.MAX_LINE_LENGTH, "characters on a line")
            yield block + end

    def _check(self) -> None:
        if any(re.search(r"[\x00-\x08\x0e-\x1f]", block) for block in self):
            raise InputError(
                "The file holds binary data; save it as CSV, .xlsx or Parquet, or pass --encoding."
            )


def _with_line_feeds(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of a digit or Latin letter is zero.
    even, odd = content[0:400:2], content[1:400:2]
    if 0 not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None
