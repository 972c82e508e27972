"""`jf.Grid`: the numerically exact method for a scalar state."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import circle, loops, weighted
from jaxfilter.core.checks import real_array, whole_number
from jaxfilter.core.driver import scan
from jaxfilter.core.linalg import reciprocal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.model import general_form
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.gaussian import mixtures
from jaxfilter.methods.general import GeneralMethod, refuse_integers
from jaxfilter.methods.grid import kernel, recursion
from jaxfilter.methods.grid.bounds import find_bounds
from jaxfilter.methods.grid.kernel import Cells
from jaxfilter.methods.grid.recursion import Discretised, GridDensity
from jaxfilter.models import density
from jaxfilter.models.state_space import StateSpace

MOST_CELLS = 20_000


class Grid(GeneralMethod):
    """Integration over `n` equal cells. `filter` and `smooth` also report the `.bounds` used.

    Args:
        n: How many cells.
        bounds: (low, high). By default they are found from the model and the data.

    Example:
        >>> model = jf.examples.nonlinear_growth()
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.Grid(400, (-40, 40))).mean.shape
        (3, 1)
    """

    n: int = static()
    bounds: Any = None
    _is_walk: bool = internal(default=False)

    gaussian: ClassVar[bool] = False
    _takes_diffuse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(n=whole_number("n", self.n, least=2, most=MOST_CELLS))
        if self.bounds is not None:
            bounds = real_array("bounds", self.bounds)
            if bounds.shape != (2,) or not (is_traced(bounds) or 0 < np.diff(bounds)[0] < np.inf):
                raise ValueError(
                    f"bounds must be finite (low, high), low < high; got {self.bounds}"
                )
            self._set(bounds=bounds)

    def prepare(self, model: Any, dtype: Any) -> Discretised:
        general = _with_density(model, dtype)
        return Discretised.of(general, jnp.asarray(self.bounds, dtype), self.n, self._is_walk)

    def start(self, model: Discretised, key: Key) -> GridDensity:
        return recursion.begin(model)

    def step(
        self, model: Discretised, belief: GridDensity, y: Observation, t: Time
    ) -> tuple[GridDensity, Estimate]:
        predicted = recursion.predict(model, belief, t)
        belief, log_likelihood = recursion.update(model, belief, predicted, y, t)
        return belief, Estimate(*belief.moments(), log_likelihood)

    def quantiles(self, belief: GridDensity, levels: tuple[float, ...]) -> Float[Array, "1 q"]:
        inner = belief.inner_levels(levels)
        found = _quantiles(belief.cells, belief.masses, inner)
        return weighted.unbounded(belief.flat | (inner <= 0) | (inner >= 1), found, levels)

    def predict_observation(
        self, model: Discretised, belief: GridDensity, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        def over_cells(function: Any) -> Any:
            return jax.vmap(lambda x: function(model.model.observe(x[None], t)))(
                model.cells.centres
            )

        masses = belief.masses
        means, covs = over_cells(lambda law: (law.mean.ravel(), law.covariance()))
        periods = model.model.observe(model.cells.centres[:1], t).periods
        mean, cov = mixtures.merge(circle.gathered(means, masses, periods), covs, masses)
        if not levels:
            return mean, cov

        def cdf(y: Observation) -> Observation:
            return masses @ over_cells(lambda law: law.cdf(y.reshape(law.shape)).ravel())

        spread = masses @ over_cells(lambda law: law.spread().ravel())
        inner = belief.inner_levels(levels)
        found = weighted.solve_quantiles(cdf, mean, spread, inner)
        return mean, cov, weighted.unbounded((inner <= 0) | (inner >= 1), found, levels)

    def filter(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        return self._reported(super().filter(model, y, key, save))

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        grid = self.prepare(model, y.dtype)
        last, total, beliefs = self._record(grid, y)

        def step(later: Array, now: Any, t: Time) -> tuple[Array, Any]:
            """p(x | all) = p(x | y to t) Σ p(x' | x) p(x' | all) / p(x' | y to t)."""
            masses = now[1:-1]
            onward = grid.kernel(t + 1)
            predicted = onward.forward(masses)[1:-1]
            usable = predicted > jnp.finfo(y.dtype).tiny
            smoothed = masses * onward.backward(later * reciprocal(predicted, usable))
            smoothed /= smoothed.sum()
            return smoothed, describe(smoothed, t)

        def describe(masses: Array, t: Time) -> dict[str, Any]:
            unit = save.through_readout(jnp.ones((1, 1), y.dtype), t)[0]
            mean, cov = weighted.moments(grid.cells.centres[:, None] * unit, masses)
            if not save.levels:
                return save.fields(mean, jnp.where(last.flat, jnp.inf, cov))
            mirrored = tuple(1 - level for level in save.levels)
            up, down = (_quantiles(grid.cells, masses, p) for p in (save.levels, mirrored))
            quantiles = unit[:, None] * jnp.where(unit[:, None] < 0, down, up)
            return save.fields(mean, jnp.where(last.flat, jnp.inf, cov), quantiles)

        fields = loops.scan(step, last.masses, PerStep(beliefs), len(y) - 1, reverse=True)[1]
        fields = loops.followed_by(fields, describe(last.masses, jnp.int32(len(y) - 1)))
        return self._reported(save.result(fields, total, last.status, gaussian=False))

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        grid = self.prepare(model, y.dtype)
        last, total, beliefs = self._record(grid, y)
        picking, placing = jax.random.split(key)

        def pick(key: PRNGKeyArray, masses: Array) -> Array:
            return jax.random.choice(key, self.n, p=masses / masses.sum())

        def step(later: Array, now: Array, t: Time) -> tuple[Array, Array]:
            keys = jax.random.split(jax.random.fold_in(picking, t), n)
            links = jax.vmap(grid.kernel(t + 1).into)(later)
            cells = jax.vmap(pick)(keys, now[1:-1] * jnp.where(t == len(y) - 1, 1, links))
            return cells, cells

        cells = loops.scan(step, jnp.zeros(n, int), PerStep(beliefs), len(y), reverse=True)[1].T
        within = jax.random.uniform(placing, cells.shape, y.dtype) * grid.cells.width
        status = first_failure(
            (jnp.isneginf(total), Status.IMPOSSIBLE_OBSERVATION),
            (last.flat, Status.UNDETERMINED),
            (True, last.status),
        )
        return (grid.cells.edges[cells] + within)[..., None], status

    def _record(
        self, grid: Discretised, y: Data
    ) -> tuple[GridDensity, Array, Float[Array, "T n+2"]]:
        return scan(self, grid, self.start(grid, None), y, lambda _, now, *rest: now.spread)

    def _reported(self, result: Result) -> Result:
        return replace(result, extras={"bounds": jnp.asarray(self.bounds, result.mean.dtype)})

    def status(self, belief: GridDensity) -> Int[Array, ""]:
        return belief.status

    def check(self, model: Any, streaming: bool) -> None:
        refuse_integers(self, model)
        if model.state_size != 1:
            raise ValueError(
                f"jf.Grid needs a scalar state; got {model.state_size} states. Use jf.Particle, "
                "or jf.RaoBlackwell for a linear model"
            )
        if streaming and self.bounds is None:
            raise ValueError("a stream cannot see its data ahead, so jf.Grid needs bounds")

    def for_model(self, model: Any, dtype: Any) -> Self:
        return replace(self, _is_walk=kernel.is_walk(model))

    @property
    def follows_data(self) -> bool:
        return self.bounds is None

    def for_data(self, model: Any, y: Data) -> Self:
        if self.bounds is not None:
            return self
        general = _with_density(model, y.dtype)
        return replace(self, bounds=find_bounds(general, y, self._is_walk))


def _with_density(model: Any, dtype: Any) -> StateSpace:
    general = general_form(model, dtype)
    density.require_density(general, "jf.Grid", "Pass transition_log_prob, or use jf.Particle")
    return general


def _quantiles(cells: Cells, masses: Array, levels: Any) -> Float[Array, "1 q"]:
    """Mass is spread evenly within a cell."""
    total = jnp.pad(jnp.cumsum(masses), (1, 0))
    return jnp.interp(jnp.array(levels, masses.dtype), total, cells.edges)[None]
