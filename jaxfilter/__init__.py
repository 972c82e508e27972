"""State-space filtering on JAX: write a model once, run any filter on it.

The public names are listed in ``__init__.pyi`` and load on first use, so that the command line
can answer without importing JAX.
"""

import lazy_loader

from jaxfilter.app.mappings import make_room as _make_room
from jaxfilter.core.hooks import before_compiling as _before_compiling

_before_compiling.append(_make_room)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
