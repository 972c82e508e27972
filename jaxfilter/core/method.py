"""The protocol of a filtering method, and the driver that scans it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.linalg import Sum
from jaxfilter.core.loops import PerRow
from jaxfilter.core.pytree import Module
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status

Belief = Any  # whatever pytree a method carries from row to row
Key = PRNGKeyArray | None
Rows = Float[Array, "T n"]
Row = Float[Array, " n"]
Time = Int[Array, ""]


class Method(Module):
    """A filter as one transition.

    Define `start` and `step`, and `filter`, `log_likelihood` and streaming work. Add
    `predict_observation` for `forecast`. Fields are declared as in a dataclass; mark those that
    set a shape or a branch with `jf.static()`.
    """

    _checkpoint: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})
    # False spares the tracing of a path for batches that share their model, where none can.
    _may_share: bool = dataclasses.field(default=True, kw_only=True, metadata={"static": True})

    needs_key: ClassVar[bool] = False
    gaussian: ClassVar[bool] = True

    def start(self, model: Any, key: Key) -> Belief:
        """The belief about x₀, before any row."""
        raise self._refusal("start")

    def step(self, model: Any, belief: Belief, y: Row, t: Time) -> tuple[Belief, Estimate]:
        """Predict row t, then update on the entries of `y` that are not NaN."""
        raise self._refusal("step")

    def prepare(self, model: Any, dtype: Any) -> Any:
        """The model in the form that the other hooks take. Runs once, before the loop."""
        return model

    def quantiles(self, belief: Belief, levels: tuple[float, ...]) -> Float[Array, "d q"] | None:
        """The state's quantiles, or None for those of a Gaussian with the estimate's moments."""
        return None

    def predict_observation(
        self, model: Any, belief: Belief, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, ...]:
        """The mean and covariance, and optionally the quantiles, of y[t] given `belief` on x[t]."""
        raise self._refusal("forecast")

    def smooth(self, model: Any, y: Rows, key: Key, save: Save) -> Result:
        raise self._refusal("smooth")

    def sample(self, model: Any, y: Rows, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        """n paths from the posterior, and a status."""
        raise self._refusal("sample")

    def filter(self, model: Any, y: Rows, key: Key, save: Save) -> Result:
        def keep(method: Method, model: Any, belief: Belief, now: Estimate, t: Time) -> Any:
            quantiles = method.quantiles(belief, save.levels) if save.levels else None
            return save.row(now.mean, now.cov, quantiles), now.extras

        model = self.prepare(model, y.dtype)
        belief, total, (rows, extras) = self._run(model, self.start(model, key), y, keep)
        return self._result(rows, save, total, self._status(belief), extras)

    def log_likelihood(self, model: Any, y: Rows, key: Key) -> tuple[Array, Array]:
        """The log-likelihood, and a status."""
        model = self.prepare(model, y.dtype)
        belief, total, _ = self._run(model, self.start(model, key), y)
        return total, self._status(belief)

    def forecast(self, model: Any, y: Rows, steps: int, key: Key, save: Save) -> Result:
        def keep(method: Method, model: Any, belief: Belief, now: Estimate, t: Time) -> Any:
            return save.row(*method.predict_observation(model, belief, t, save.levels))

        model = self.prepare(model, y.dtype)
        belief, unseen = self.start(model, key), jnp.full((steps, y.shape[1]), jnp.nan, y.dtype)
        belief, total, _ = self._run(model, belief, y)
        belief, _, rows = self._run(model, belief, jnp.concatenate([y, unseen]), keep, start=len(y))
        return self._result(rows, save, total, self._status(belief))

    def _check(self, model: Any, streaming: bool = False) -> None:
        """Raise if this method cannot run on `model`."""

    def _bound(self, model: Any, dtype: Any) -> Self:
        """The method with what it knows of `model` before tracing, and its functions staged."""
        return self

    def _for_data(self, model: Any, y: Rows) -> Self:
        """The method with the settings that it takes from the data. This is traced."""
        return self

    def _for_length(self, length: Any) -> Self | None:
        """The method for data that are padded after `length` rows, or None if it takes none."""
        return None

    @property
    def _follows_data(self) -> bool:
        """Whether `_for_data` would change anything."""
        return False

    @property
    def _may_doubt(self) -> bool:
        return type(self)._status is not Method._status

    def _status(self, belief: Belief) -> Int[Array, ""]:
        """How the rows so far went."""
        return jnp.int32(Status.OK)

    def _retry(self, status: Status) -> "Method | None":
        """A slower method that a plain call should try after this failure."""
        return None

    def _run(
        self,
        model: Any,
        belief: Belief,
        y: Rows,
        keep: Callable[..., Any] | None = None,
        start: int = 0,
    ) -> tuple[Belief, Float[Array, ""], Any]:
        def step(carry: tuple[Belief, Sum], inputs: Any, t: Time) -> tuple[Any, Any]:
            method, model, y = inputs
            belief, now = method.step(model, carry[0], y, t)
            kept = keep(method, model, belief, now, t) if keep else None
            return (belief, carry[1].plus(now.log_likelihood)), kept

        carry, kept = (belief, Sum.of(jnp.zeros((), y.dtype))), None
        inputs = self, model, PerRow(y)
        if self._checkpoint and keep is None:
            belief, total = loops.checkpointed_scan(step, carry, inputs, len(y))
        else:
            (belief, total), kept = loops.scan(step, carry, inputs, len(y) - start, start=start)
        return belief, total.value, kept

    def _result(
        self,
        rows: dict[str, Any],
        save: Save,
        total: Array,
        status: Array,
        extras: dict[str, Any] | None = None,
    ) -> Result:
        return Result(
            **rows,
            levels=save.levels,
            gaussian=self.gaussian,
            log_likelihood=total,
            status=status,
            extras=extras or {},
        )

    def _refusal(self, verb: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} does not implement {verb}")


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating arrays in `dtype`."""

    def convert(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)
