"""Where the user's caches are."""

import os
from pathlib import Path


def cache_folder() -> str | None:
    """Return where compiled programs are kept, or None if they cannot be."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen is not None and (not chosen or "://" in chosen):
        return chosen or None
    folder = own_cache(chosen)
    return None if folder is None else str(folder)


def own_cache(chosen: str | None = None) -> Path | None:
    """Return the user's cache folder, or the one ``chosen``, if it can be written."""
    try:
        caches = os.environ.get("XDG_CACHE_HOME", "")
        base = Path(caches) if os.path.isabs(caches) else Path.home() / ".cache"
        folder = Path(chosen) if chosen else base / "jaxfilter"
        # The cache holds machine code, so no other user may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder.
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None
