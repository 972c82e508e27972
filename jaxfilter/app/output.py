"""The folder of results, which gets all of a run's files or none."""

import itertools
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxfilter.app.errors import InputError


class OutputFolder:
    """Where a run writes.

    Args:
        path: The folder, which need not exist.
        overwrite: Whether files of the same names may be replaced.
        numbered: If ``path`` exists, take the first free one of ``path-2``, ``path-3`` and so on.
        inputs: Files that are never replaced.
    """

    def __init__(
        self, path: Path, *, overwrite: bool, numbered: bool, inputs: Sequence[Path] = ()
    ) -> None:
        self.path = Path(os.path.expanduser(path))
        self._overwrite = overwrite
        self._numbered = numbered
        self._inputs = inputs

    def reserve(self, names: Iterable[str]) -> None:
        """Fail now, before any work, if files of these names could not be written later."""
        with self._scratch():
            if not self._numbered:
                for name in names:
                    self._check_replaceable(self.path / name)

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Give an empty folder to fill. If no error follows, its files become the results."""
        with self._scratch() as scratch:
            staged = scratch / "new"
            staged.mkdir()
            yield staged
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if self._numbered:
                self._rename_to_free_name(staged)
            elif self.path.exists():
                self._merge(staged, scratch)
            else:
                staged.rename(self.path)

    @contextmanager
    def _scratch(self) -> Iterator[Path]:
        """Give a temporary folder on the results' file system, where renaming is atomic."""
        start = self.path.parent if self._numbered else self.path
        try:
            nearest = next(path for path in (start, *start.parents) if os.path.lexists(path))
            if not nearest.is_dir():
                raise InputError(f"{str(nearest)!r} is not a folder; choose another --out.")
            with tempfile.TemporaryDirectory(prefix=".jaxfilter-", dir=nearest) as scratch:
                yield Path(scratch)
        except OSError as error:
            raise InputError(
                f"Cannot write to {str(self.path)!r}: {error.strerror}; choose another --out."
            ) from None

    def _check_replaceable(self, target: Path) -> None:
        if not os.path.lexists(target):
            return
        name = repr(str(target))
        if target.exists() and any(
            path.exists() and path.samefile(target) for path in self._inputs
        ):
            raise InputError(f"The results would replace the input {name}; choose another --out.")
        if target.is_dir():
            raise InputError(f"{name} is a folder, where a result would go; choose another --out.")
        if not self._overwrite:
            raise InputError(f"{name} exists; pass --overwrite, or choose another --out.")

    def _rename_to_free_name(self, staged: Path) -> None:
        for number in itertools.count(1):
            target = self.path if number == 1 else Path(f"{self.path}-{number}")
            if os.path.lexists(target):
                continue
            try:
                self.path = staged.rename(target)
                return
            except OSError:
                if not target.exists():  # Otherwise another run has just taken the name.
                    raise

    def _merge(self, staged: Path, scratch: Path) -> None:
        """Move the files in beside the folder's others, and undo it all if one move fails."""
        moves = []
        for file in sorted(staged.iterdir()):
            target = self.path / file.name
            self._check_replaceable(target)
            if os.path.lexists(target):
                moves.append((target, scratch / f"old-{file.name}"))
            moves.append((file, target))
        started = []
        try:
            for source, target in moves:
                started.append((source, target))
                source.rename(target)
        except BaseException:
            for source, target in reversed(started):
                if not os.path.lexists(source):
                    target.rename(source)
            raise
