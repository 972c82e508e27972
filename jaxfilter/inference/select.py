"""`jf.select`: the choice among families by AIC."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter import verbs
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import observations
from jaxfilter.core.labels import labelled
from jaxfilter.core.status import ConvergenceWarning, NumericalError, Status
from jaxfilter.core.timeline import Timeline
from jaxfilter.families.additive import as_family
from jaxfilter.families.family import Family, constraints_of
from jaxfilter.inference.fit import fit
from jaxfilter.inference.request import in_time_order
from jaxfilter.inference.result import Fit
from jaxfilter.inference.space import values_of
from jaxfilter.models.linear import LinearGaussian


@dataclass(frozen=True, eq=False)
class Selection:
    """A candidate that could not be fitted has None in `fits`, and an infinite AIC."""

    candidates: tuple[Family, ...]
    fits: tuple[Fit | None, ...]
    aic: Float[np.ndarray, " candidates"]

    @property
    def index(self) -> int:
        return int(np.argmin(self.aic))

    @property
    def best(self) -> Fit:
        chosen = self.fits[self.index]
        assert chosen is not None
        return chosen

    def to_frame(self) -> Any:
        """A pandas frame of each candidate's `aic`, and whether it is the `best`."""
        return labelled("frames").of_selection(self)

    def plot(self, coverage: float = 0.95) -> Any:
        """That of the best fit."""
        return self.best.plot(coverage)

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html())

    def __str__(self) -> str:
        width = max(len(str(family)) for family in self.candidates)
        return "\n".join(
            f"{family!s:<{width}}  AIC {aic:.3f}" + ("  (best)" if at == self.index else "")
            for at, (family, aic) in enumerate(zip(self.candidates, self.aic, strict=True))
        )


def select(candidates: Sequence[Family], y: ArrayLike) -> Selection:
    """Fit each family, and rank them by an AIC that is comparable between them.

    A model spends one value on each diffuse state, so the likelihoods of different orders cover
    different time steps, and their ranking would change with the units of `y`. Each is therefore
    scored on the time steps that no candidate spends, given the time steps before.

    Args:
        candidates: Families with Gaussian noise.
        y: As for `jf.fit`.

    Returns:
        The `best` fit and its `index`, and the `aic`, `fits` and `candidates` of all.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> jf.select([jf.Structural(1), jf.Structural(2)], y).aic.shape
        (2,)
    """
    families = tuple(map(as_family, candidates))
    if not families or not all(isinstance(family, Family) for family in families):
        raise TypeError(
            f"candidates must be a list of families such as jf.Structural; got {families}"
        )
    series = observations(y).shape[1]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # each fit warns
        arranged = [in_time_order(family, y)[:2] for family in families]
    covering = (family.covering(Timeline.of(own)) for family, own in arranged)
    examples = (jax.eval_shape(f.build, values_of(constraints_of(f, series))) for f in covering)
    if not all(isinstance(example, LinearGaussian) for example in examples):
        raise ValueError(
            "candidates must have Gaussian noise; choose the orders first, then the noise"
        )
    if is_traced(y):
        raise TypeError("jf.select picks between shapes, so it cannot run under jit or vmap")
    fits: list[Fit | None] = []
    failures = []
    for family in families:
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                fits.append(fit(family, y))
        except NumericalError as failure:
            fits.append(None)
            failures.append(failure)
    if len(failures) == len(families):
        raise failures[0]
    runs = {
        at: (found, verbs.filter(found.family.build(found.params), found.y, save="mean"))
        for at, found in enumerate(fits)
        if found is not None and found.family
    }
    common = np.all([np.isnan(r.residuals) == np.isnan(f.y) for f, r in runs.values()], axis=(0, 2))
    aic = np.full(len(families), np.inf)
    for at, (found, run) in runs.items():
        aic[at] = 2 * found.free_parameters - 2 * np.asarray(run.log_likelihoods)[common].sum()
    selection = Selection(families, tuple(fits), aic)
    if not selection.best.converged:
        warnings.warn(Status.NOT_CONVERGED.message, ConvergenceWarning, stacklevel=2)
    return selection
