"""A study's finished chunks on disk, until the study ends."""

import os
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxfilter.app.errors import InputError
from jaxfilter.app.folders import own_cache

# In each file's name. A file of another version is passed over, and its chunk is run again.
_FORMAT_VERSION = 1


class SavedChunks:
    """They go to ``folder``, or else to the user's cache if that can be written."""

    def __init__(self, folder: str | None) -> None:
        self._folder = Path(folder).expanduser() if folder else own_cache()
        self._used: list[Path] = []
        self.resumed = 0
        if folder and self._folder:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=self._folder).close()
            except OSError as error:
                raise InputError(f"Cannot save chunks in {folder!r}: {error.strerror}.") from None

    def load(self, name: str) -> list[np.ndarray] | None:
        if self._folder is None or (path := self._path(name)) in self._used:
            return None  # This run's own chunks are run again, so that its times are true.
        self._used.append(path)
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = [file[key] for key in file.files]
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        self.resumed += 1
        return arrays

    def save(self, name: str, arrays: list[np.ndarray]) -> None:
        if self._folder is None:
            return
        # A full disk costs only the chance to resume.
        with suppress(OSError), tempfile.TemporaryDirectory(dir=self._folder) as scratch:
            np.savez(Path(scratch, "chunk.npz"), *arrays)
            os.replace(Path(scratch, "chunk.npz"), self._path(name))

    def discard(self) -> None:
        for path in self._used:
            with suppress(OSError):
                path.unlink()

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"chunk-{_FORMAT_VERSION}-{name}.npz"
