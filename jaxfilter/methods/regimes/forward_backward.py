"""`jf.ForwardBackward`: the exact method for a model whose only hidden state is its regime."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.checks import flag
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.markov import recursions
from jaxfilter.markov.algebra import LOGS
from jaxfilter.markov.chains import Chain
from jaxfilter.models.regimes.hmm import Discrete


class _Prepared(NamedTuple):
    chain: Chain
    model: Discrete


class Histories(NamedTuple):
    logs: Float[Array, " S"]
    memory: Any


class ForwardBackward(Method):
    """The exact filter and smoother of a `jf.HMM` or a `jf.MarkovSwitching`, and their default.

    Args:
        parallel: Use associative scans, whose depth is log T. A step then costs K³ and not K², so
            they suit a few long series on an accelerator.

    Example:
        >>> model = jf.HMM(transition=[[1.0]], observation=lambda k, t: jf.dist.Normal())
        >>> jf.filter(model, [0.1, 2.9], jf.ForwardBackward(parallel=True)).regimes.shape
        (2, 1)
    """

    _: KW_ONLY
    parallel: bool = static(default=False)

    gaussian: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(parallel=flag("parallel", self.parallel))

    def check(self, model: Any, streaming: bool) -> None:
        if not isinstance(model, Discrete):
            raise TypeError(f"jf.ForwardBackward needs a jf.HMM; got {type(model).__name__}")

    def prepare(self, model: Discrete, dtype: Any) -> _Prepared:
        return _Prepared(model.chain(dtype), model)

    def start(self, model: _Prepared, key: Key) -> Histories:
        first = recursions.first_histories(model.chain.initial, model.model.histories)
        return Histories(LOGS.of(first), model.model.first_memory(first.dtype))

    def step(
        self, model: _Prepared, belief: Histories, y: Observation, t: Time
    ) -> tuple[Histories, Estimate]:
        sources, predicted = LOGS.normalised(
            LOGS.joined(belief.logs, LOGS.of(model.chain.transition))
        )
        memory, densities = model.model.observed(belief.memory, jax.nn.softmax(sources), y, t)
        logs, total = LOGS.normalised(LOGS.times(predicted, densities))
        regimes, term = recursions.newest(jnp.exp(logs), model.model.regimes), LOGS.log(total)
        extras = {"regimes": regimes, "log_likelihoods": term}
        return Histories(logs, memory), Estimate(*_moments(regimes), term, extras)

    def predict_observation(
        self, model: _Prepared, belief: Histories, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        return model.model.predicted(belief.memory, jnp.exp(belief.logs), t, levels)

    def log_likelihood(
        self, model: Any, y: Data, key: Key, checkpoint: bool = False
    ) -> tuple[Array, Array]:
        return self.run(recursions.log_likelihood, model, y), first_failure()

    def filter(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        return self._described(recursions.filtered, model, y, save)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        if save.readout is not None:
            raise ValueError(
                "a regime has no readout; multiply the result's regimes by your values"
            )
        return self._described(recursions.smoothed, model, y, save)

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        paths, total = recursions.sampled(
            *arrays_of(model, y), self.parallel, jax.random.split(key, n)
        )
        return paths[..., None].astype(y.dtype), ending(total)

    def run(self, recursion: Any, model: Discrete, y: Data) -> Any:
        return recursions.safely(recursion, arrays_of, (model, y), self.parallel)

    def _described(self, recursion: Any, model: Discrete, y: Data, save: Save) -> Result:
        histories, terms = self.run(recursion, model, y)
        regimes, quantiles = recursions.newest(histories, model.regimes), None
        if save.levels:
            below = jnp.cumsum(regimes, 1)[:, :-1, None] < np.array(save.levels, y.dtype)
            quantiles = below.sum(1, keepdims=True).astype(y.dtype)
        fields = save.fields(*_moments(regimes), quantiles)
        extras = {"regimes": regimes, "log_likelihoods": terms}
        return save.result(fields, terms.sum(), Status.OK, extras, gaussian=False)


def arrays_of(model: Discrete, y: Data) -> tuple[Chain, Float[Array, "T S"]]:
    return loops.window(model.chain(y.dtype), 0, len(y)), model.log_densities(y)


def ending(total: Float[Array, ""]) -> Int[Array, ""]:
    return first_failure(
        (jnp.isneginf(total), Status.IMPOSSIBLE_OBSERVATION), (jnp.isnan(total), Status.NOT_FINITE)
    )


def _moments(regimes: Float[Array, "*T K"]) -> tuple[Float[Array, "*T 1"], Float[Array, "*T 1 1"]]:
    values = np.arange(regimes.shape[-1], dtype=regimes.dtype)
    mean = (regimes * values).sum(-1, keepdims=True)
    return mean, (regimes * (values - mean) ** 2).sum(-1, keepdims=True)[..., None]
