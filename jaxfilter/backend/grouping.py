"""How many members of a batch a CPU should run side by side, read from their loops."""

import functools
from typing import Any, NamedTuple

from jaxfilter.backend import kernels
from jaxfilter.backend.calls import nested_programs
from jaxfilter.backend.compat import trick
from jaxfilter.backend.staging import Staged

# Side by side, a step's arrays should hold about this many numbers each, to stay in the cache.
_NUMBERS = 4000
# A member whose arrays are this wide fills the vector registers by itself.
_WIDE = 64
# In a search, this many members wait for the slowest of them.
_WAITING = 128


class _Widths(NamedTuple):
    """The largest sum or product in the loops that compile whole, and in the others."""

    whole: int
    other: int


@trick(plain=lambda program: None)
def side_by_side(program: Staged) -> int | None:
    """1 to run the members in turn, and None if there is no loop to go by."""
    whole, other = _widths(program.program.jaxpr, None)
    if whole >= max(_WIDE, other):
        return 1
    return max(2, _NUMBERS // max(whole, other)) if whole or other else None


@functools.lru_cache(maxsize=256)
def _widths(jaxpr: Any, is_whole: bool | None) -> _Widths:
    """`is_whole` is None outside any loop."""
    found = [_Widths(0, 0)]
    for eqn in jaxpr.eqns:
        name, inside = eqn.primitive.name, is_whole
        if name in ("vectorised", "with_shared_gaps"):
            # It makes its own groups, but a loop around it waits for all.
            found.append(_Widths(0, 0 if is_whole is None else _NUMBERS // _WAITING))
            continue
        if is_whole is not None and name in ("add", "mul"):
            size = eqn.outvars[0].aval.size
            found.append(_Widths(size, 0) if is_whole else _Widths(0, size))
        if name in ("scan", "while") and not is_whole:
            inside = all(map(kernels.is_small, nested_programs(eqn)))
        found += [_widths(inner, inside) for inner in nested_programs(eqn)]
    return _Widths(*map(max, zip(*found, strict=True)))
