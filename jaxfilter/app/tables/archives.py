"""Unpacking a compressed file, or a zip archive of one table."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import listed

ZIP_START = b"PK\x03\x04"
_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet")
# A password, or an unknown way of packing, is a RuntimeError.
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def unpacked(content: bytes, notes: list[str]) -> bytes:
    """Return the file inside, or the content itself if it is a workbook or is not packed."""
    try:
        if content.startswith(ZIP_START):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if "[Content_Types].xml" in archive.namelist():
                    return content
                entry = _only_table(archive, notes)
                limits.check_bytes(entry.file_size, limits.MAX_BYTES, "unpacks to")
                with archive.open(entry) as file:
                    return file.read(entry.file_size)
        for start, opened in _STREAMS.items():
            if re.match(start, content):
                with opened(io.BytesIO(content)) as file:  # type: ignore[operator]
                    inner = file.read(limits.MAX_BYTES + 1)  # A stream does not state its size.
                limits.check_bytes(len(inner), limits.MAX_BYTES, "unpacks to")
                return inner
    except _DAMAGE as error:
        raise InputError(
            "The file is a damaged or password-protected archive or Excel workbook; "
            "fetch or save it again."
        ) from error
    return content


def _only_table(archive: zipfile.ZipFile, notes: list[str]) -> zipfile.ZipInfo:
    if "mimetype" in archive.namelist():
        raise InputError("The file is in OpenDocument format; save it as .xlsx or CSV.")
    # macOS adds a hidden file for each real one.
    files = [
        entry
        for entry in archive.infolist()
        if not (entry.is_dir() or PurePosixPath(entry.filename).name.startswith("."))
    ]
    tables = [entry for entry in files if entry.filename.lower().endswith(_TABLE_SUFFIXES)] or files
    if len(tables) != 1:
        names = listed([entry.filename for entry in tables]) or "no file"
        raise InputError(f"The zip archive holds {names}; unpack it and name one table.")
    if len(files) > 1:
        notes.append(f"Read {tables[0].filename!r} from the archive.")
    return tables[0]
