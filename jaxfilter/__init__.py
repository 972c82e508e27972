"""State-space filtering on JAX: write a model once, run any filter on it.

The public names are listed in ``__init__.pyi`` and load on first use, so that the command line
can answer without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
