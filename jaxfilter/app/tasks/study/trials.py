"""Simulating data, and the error of a method on each replication. Experiments call this too."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jaxfilter as jf
from jaxfilter.app.tasks import estimates
from jaxfilter.app.tasks.study.stopwatch import Stopwatch
from jaxfilter.arguments import specialised
from jaxfilter.core import circle, linalg
from jaxfilter.core.model import Model
from jaxfilter.core.status import WARNINGS
from jaxfilter.parallel.batch import Progress, resumable_batch
from jaxfilter.parallel.resuming import Store

# Each reduces the distances from estimate to state, which have one entry for each row.
_REDUCTIONS: dict[str, Callable[[Array], Array]] = {
    "rmse": lambda distances: jnp.sqrt(jnp.mean(distances**2)),
    "mae": jnp.mean,
    "last": lambda distances: distances[-1],
}


class Sample(NamedTuple):
    """All replications at one value of the parameters."""

    params: Mapping[str, Any]
    states: np.ndarray
    observations: np.ndarray


class Scores(NamedTuple):
    """For each measure, an entry for each replication. The error of a failure is NaN."""

    errors: dict[str, np.ndarray]
    statuses: dict[str, np.ndarray]
    seconds: float
    compile_seconds: float


class Trials:
    """Replications of a model. One object traces each method once, for all float parameters.

    Replication i draws from ``key`` and i alone, so every value of the parameters and every method
    gets the same random numbers, whatever ``chunk`` and ``replications`` are.
    """

    def __init__(
        self,
        build: Callable[..., Model],
        *,
        steps: int,
        replications: int,
        measures: Sequence[str],
        key: PRNGKeyArray,
        chunk: int | None = None,
        store: Store | None = None,
        coverage: float = 0.95,
    ) -> None:
        self._build, self._steps, self._measures = build, steps, measures
        self._replications, self._chunk, self._store = replications, chunk, store
        self._data_key, self._method_key = jax.random.split(key)
        self._rows = steps + ("prediction_last" in measures)
        self._programs: dict[tuple[str, str], Callable[..., Any]] = {}
        self._can_trace, self._coverage = True, coverage

    def simulate(self, params: Mapping[str, Any]) -> Sample:
        def run(one: Callable[..., Any]) -> Any:
            return jf.replicate(one, self._replications, key=self._data_key, chunk=self._chunk)

        return Sample(params, *map(np.asarray, self._with(params, self._simulate_one, run)))

    def score(self, method: jf.Method, sample: Sample, progress: Progress | None = None) -> Scores:
        members = np.arange(self._replications, dtype=np.uint32), *sample[1:]

        def tick(done: int, total: int) -> None:
            watch(done, total)
            if progress is not None:
                progress(done, total)

        def run(one: Callable[..., Any]) -> Any:
            return resumable_batch(
                partial(one, method), members, self._chunk, tick, None, self._store
            )

        with Stopwatch() as watch:
            results = self._with(sample.params, self._score_one, run)
        errors, statuses = {}, {}
        for measure in self._measures:
            error, status = map(np.asarray, results[measure])
            usable = np.isin(status, [jf.Status.OK, *WARNINGS])
            finite = np.isfinite(error)
            statuses[measure] = np.where(usable & ~finite, jf.Status.NOT_FINITE, status)
            errors[measure] = np.where(usable & finite, error.astype(float), np.nan)
        return Scores(errors, statuses, watch.seconds, watch.compile_seconds)

    def _with(self, params: Mapping[str, Any], one: Callable[..., Any], run: Any) -> Any:
        """Call ``run`` on ``one`` with the model filled in."""
        traced = {k: v for k, v in params.items() if self._can_trace and isinstance(v, float)}
        fixed = {k: v for k, v in params.items() if k not in traced}

        def program(traced: dict[str, Any], *rest: Any) -> Any:
            return one(self._build(**fixed, **traced), *rest)

        jitted = self._programs.setdefault((one.__name__, repr(fixed)), jax.jit(program))
        try:
            return run(partial(jitted, traced))
        except (TypeError, ValueError, IndexError, AssertionError):
            if not traced:
                raise
        # The model needs plain numbers, as `if` and `math.sqrt` do. A real error comes back.
        self._can_trace = False
        return self._with(params, one, run)

    def _simulate_one(self, model: Model, key: PRNGKeyArray) -> tuple[Array, Array]:
        simulation = jf.simulate(model, self._rows, key=key)
        return estimates.flat(simulation.states), simulation.observations

    def _score_one(self, model: Model, method: jf.Method, member: Any) -> dict[str, Any]:
        number, states, y = member
        steps, key = self._steps, jax.random.fold_in(self._method_key, number)
        verbs, reductions = ({m.split("_")[at] for m in self._measures} for at in (0, 1))
        save = "cov" if "nees" in reductions else "var" if "coverage" in reductions else "mean"
        levels = estimates.band_levels(method, self._coverage) if "coverage" in reductions else ()
        options: Any = {"key": key, "save": save, "quantiles": levels}
        periods, found = getattr(specialised(model), "periods", None), {}
        if verbs - {"smoother"}:
            # Filtering a missing row predicts it.
            found["filter"] = jf.filter(model, y.at[steps:].set(jnp.nan), method, **options)
        if "smoother" in verbs:
            found["smoother"] = jf.smooth(model, y[:steps], method, **options)
        scores = {}
        for measure in self._measures:
            verb, reduction = measure.split("_")
            result = estimates.flattened(found[verb if verb == "smoother" else "filter"])
            truth = circle.nearest(states[: len(result.mean)], result.mean, periods)
            rows = slice(steps, None) if verb == "prediction" else slice(steps)
            if reduction == "likelihood":
                value = result.log_likelihood
            elif reduction == "coverage":
                low, high = result.interval(self._coverage)
                value = ((low <= truth) & (truth <= high))[rows].mean()
            elif reduction == "nees":
                value = _squared_errors(result, truth - result.mean)[rows].mean()
            else:
                value = _REDUCTIONS[reduction](jnp.linalg.norm(truth - result.mean, axis=1)[rows])
            scores[measure] = value, result.status
        return scores


def _squared_errors(result: jf.Result, gaps: Array) -> Array:
    """In units of the filter's own covariance, or of its variances if it has no more."""
    if result.cov is None:
        return ((gaps / result.std) ** 2).sum(1)
    return jax.vmap(lambda cov, gap: gap @ linalg.solve(cov, gap[:, None])[:, 0])(result.cov, gaps)
