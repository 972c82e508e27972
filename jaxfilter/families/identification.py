"""Refusing sums whose components cannot be told apart."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfilter.backend.tracing import is_traced

Component = Any  # which imports this module


def shares(frequency: float, others: Sequence[float]) -> bool:
    return any(abs(frequency - other) < 1e-12 for other in others)


def check_components(parts: Sequence[Component]) -> None:
    for a, b in itertools.combinations(parts, 2):
        if common := [f for f in a.frequencies if shares(f, b.frequencies)]:
            raise ValueError(
                f"{type(a).__name__} and {type(b).__name__} cannot be told apart, as both hold "
                + (f"a cycle of {1 / common[0]:g} time steps" if common[0] else "the level")
                + "; leave one out"
                + ", or give the longer season harmonics=" * (a.season_length != b.season_length)
            )
    for used in (
        [*(name for part in parts for name in part.parameters()), "noise_var"],
        [*(part.name for part in parts), "signal"],
        [name for part in parts for name in part.coefficient_states],
    ):
        if twice := sorted({name for name in used if used.count(name) > 1}):
            raise ValueError(
                f"the components use the name {twice[0]!r} twice, so they cannot be told apart; "
                "leave one out, or rename it"
            )


def check_data(parts: Sequence[Component], observed: Bool[np.ndarray, " T"]) -> None:
    times = np.flatnonzero(observed)
    for part in parts:
        if times.size and (span := times[-1] - times[0] + 1) <= part.season_length:
            raise ValueError(
                f"y has too few rows for {part.name}: its values span {span:,}, and need more than "
                f"the period of {part.season_length:g}"
            )
    designs = {
        name: np.asarray(part.design, float)[times, at]
        for part in parts
        if part.design is not None and not is_traced(part.design)
        for name, at in part.coefficient_states.items()
        if len(part.design) >= len(observed)
    }
    if designs and times.size:
        check_regressors(designs, {part.name: _patterns(part, times) for part in parts})


def check_regressors(
    regressors: dict[str, Float[np.ndarray, " T"]], others: dict[str, Float[np.ndarray, "T k"]]
) -> None:
    """Raise if a regressor is a combination of those before it and the columns of `others`.

    One that is 0 throughout is left undetermined, and spoils no other.
    """
    groups = others | {repr(name): x[:, None] for name, x in regressors.items() if x.any()}
    names = [name for name, x in groups.items() for _ in x.T]
    X, first = np.hstack([*groups.values()]), sum(x.shape[1] for x in others.values())
    if len(X) <= X.shape[1]:  # which the fit reports
        return
    R: Any = np.linalg.qr(X / np.maximum(np.linalg.norm(X, axis=0), np.finfo(float).tiny), mode="r")
    for at in first + np.flatnonzero(np.abs(np.diag(R)[first:]) < 1e-11)[:1]:
        weights = np.linalg.lstsq(R[:at, :at], R[:at, at], rcond=1e-10)[0]
        alike = dict.fromkeys(itertools.compress(names, np.abs(weights) > 1e-6))
        raise ValueError(
            f"the regressor {names[at]} cannot be told apart from {' and '.join(alike)} in the "
            "rows that have data; leave it out"
        )


def _patterns(part: Component, times: np.ndarray) -> Float[np.ndarray, "T k"]:
    """The polynomials and sinusoids that its diffuse states can make with no noise."""
    frequencies: Any = np.array([f for f in part.frequencies if f])
    angles: Any = 2 * np.pi * np.outer(times, frequencies)
    powers = np.vander((times - times.mean()) / (times[-1] + 1), part.frequencies.count(0))
    return np.hstack([powers, np.cos(angles), np.sin(angles[:, frequencies < 0.5])])
