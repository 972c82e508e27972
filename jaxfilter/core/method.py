"""The protocol of a filtering method."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core.driver import scan
from jaxfilter.core.pytree import Module
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status
from jaxfilter.core.types import Belief, Data, Key, Observation, Time


class Method(Module):
    """A filter as one transition.

    Define `start` and `step`, and `jf.filter`, `jf.log_likelihood`, `jf.fit` and streams work. Add
    `predict_observation` for `jf.forecast`, `smooth` and `sample`. Fields are declared as in a
    dataclass; mark those that set a shape or a branch with `jf.static()`.

    Example:
        >>> class Last(jf.Method):
        ...     def start(self, model, key):
        ...         return jnp.zeros(1)
        ...     def step(self, model, last, y, t):
        ...         return y, jf.Estimate(y, None, -jnp.sum((y - last) ** 2))
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> float(jf.log_likelihood(model, [1.0, 2.0, 4.0], Last()))
        -6.0
    """

    needs_key: ClassVar[bool] = False
    gaussian: ClassVar[bool] = True
    # Whether a step is algebra on a few small matrices, which a CPU should batch in its own way.
    is_small: ClassVar[bool] = False
    # Whether, for one key, its likelihood is sure to be smooth in the model's numbers.
    is_smooth: ClassVar[bool] = False
    # Whether its filter has the extra `residuals`, even though it is not `gaussian`.
    has_residuals: ClassVar[bool] = False

    @abstractmethod
    def start(self, model: Any, key: Key) -> Belief:
        """The belief about x₀, before any observation."""

    @abstractmethod
    def step(self, model: Any, belief: Belief, y: Observation, t: Time) -> tuple[Belief, Estimate]:
        """Predict x[t], then update on the entries of `y` that are not NaN."""

    def prepare(self, model: Any, dtype: Any) -> Any:
        """The model in the form that `start` and `step` take. It runs once, before the loop."""
        return model

    def quantiles(self, belief: Belief, levels: tuple[float, ...]) -> Float[Array, "d q"] | None:
        """The state's quantiles, or None for those of a Gaussian with the estimate's moments."""
        return None

    def predict_observation(
        self, model: Any, belief: Belief, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, ...]:
        """The mean and covariance, and optionally the quantiles, of y[t] given `belief` on x[t]."""
        raise NotImplementedError(f"{type(self).__name__} does not implement forecast")

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Estimate | Result:
        """An estimate of all time steps, from which `jf.smooth` takes what `save` asks for.

        A method that can do with less memory applies `save` itself, and returns the result.
        """
        raise NotImplementedError(f"{type(self).__name__} does not implement smooth")

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        """(n, T, d) paths from the posterior, and a status."""
        raise NotImplementedError(f"{type(self).__name__} does not implement sample")

    def check(self, model: Any, streaming: bool) -> None:
        """Raise if this method cannot run on `model`. This comes before any tracing."""

    def status(self, belief: Belief) -> Int[Array, ""]:
        """The `jf.Status` of the time steps so far."""
        return jnp.int32(Status.OK)

    def findings(self, belief: Belief) -> dict[str, Array]:
        """Extras of the whole run, from its last belief."""
        return {}

    def fallback(self, status: Status) -> "Method | None":
        """A more careful method, which a plain call tries after this failure."""
        return None

    def for_model(self, model: Any, dtype: Any) -> Self:
        """The method with the settings that it takes from `model`, before tracing."""
        return self

    def for_data(self, model: Any, y: Data) -> Self:
        """The method with the settings that it takes from the data. This is traced."""
        return self

    @property
    def follows_data(self) -> bool:
        """Whether `for_data` changes anything. A fit then holds those settings for a search."""
        return type(self).for_data is not Method.for_data

    def filter(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        """This, `log_likelihood` and `forecast` scan `step`. Replace one that has a faster way."""

        def keep(model: Any, belief: Belief, now: Estimate, t: Time) -> Any:
            quantiles = self.quantiles(belief, save.levels) if save.levels else None
            return save.fields(now.mean, now.spread, quantiles), now.extras

        model = self.prepare(model, y.dtype)
        belief, total, (fields, extras) = scan(self, model, self.start(model, key), y, keep)
        return save.result(
            fields, total, self.status(belief), extras | self.findings(belief), self.gaussian
        )

    def log_likelihood(
        self, model: Any, y: Data, key: Key, checkpoint: bool = False
    ) -> tuple[Array, Array]:
        """The log-likelihood, and a status."""
        model = self.prepare(model, y.dtype)
        belief, total, _ = scan(self, model, self.start(model, key), y, checkpoint=checkpoint)
        return total, self.status(belief)

    def forecast(self, model: Any, y: Data, steps: int, key: Key, save: Save) -> Result:
        """The `steps` observations after `y`."""

        def keep(model: Any, belief: Belief, now: Estimate, t: Time) -> Any:
            return save.fields(*self.predict_observation(model, belief, t, save.levels))

        model = self.prepare(model, y.dtype)
        belief, total, _ = scan(self, model, self.start(model, key), y)
        belief, _, fields = scan(self, model, belief, with_future(y, steps), keep, start=len(y))
        return save.result(fields, total, self.status(belief), gaussian=self.gaussian)


def with_future(y: Data, steps: int) -> Data:
    return jnp.pad(y, ((0, steps), (0, 0)), constant_values=jnp.nan)
