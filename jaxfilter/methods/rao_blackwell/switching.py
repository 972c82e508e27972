"""What `jf.RaoBlackwell` runs on a `jf.Switching`: a Kalman filter for each history of regimes.

Each particle tries every regime, and draws one given y[t], which is the optimal proposal (Doucet,
Gordon and Krishnamurthy 2001).
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.backend.batching import vectorised
from jaxfilter.backend.derivatives import only_derivative
from jaxfilter.core.driver import scan
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.gaussian import mixtures
from jaxfilter.gaussian.step import Gaussian
from jaxfilter.markov.algebra import LOGS
from jaxfilter.methods.rao_blackwell import paths as along_paths
from jaxfilter.methods.regimes.bank import Bank, for_all
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.regimes.switching import Switching
from jaxfilter.smc import feynman_kac
from jaxfilter.smc.backward import History, independent_draws, trace_back
from jaxfilter.smc.feynman_kac import Cloud, adaptive_resampling
from jaxfilter.smc.resampling import ancestors


class RegimeParticle(NamedTuple):
    regime: Int[Array, ""]
    state: Gaussian


class SwitchingParticles(Method):
    n: int = static()
    paths: int = static()
    square_root: bool = static()

    needs_key: ClassVar[bool] = True
    gaussian: ClassVar[bool] = False

    def __repr__(self) -> str:
        return f"RaoBlackwell(n={self.n}, paths={self.paths})"

    def check(self, model: Any, streaming: bool) -> None:
        if not isinstance(model, Switching) or not all(
            isinstance(x, LinearGaussian) for x in model.parts
        ):
            raise TypeError(
                "jf.RaoBlackwell needs each regime to be a jf.LinearGaussian; use jf.Kim"
            )

    def prepare(self, model: Switching, dtype: Any) -> Bank:
        return Bank.of(model, None, dtype)

    def start(self, model: Bank, key: Key) -> Cloud:
        assert key is not None
        key, drawing = jax.random.split(key)
        regimes = independent_draws(drawing, model.chain.initial, (self.n,))
        states = jax.tree.map(lambda x: x[regimes], model.priors()[0])
        return Cloud.first(
            RegimeParticle(regimes, states), only_derivative(model.chain.initial[regimes]), key
        )

    def step(self, model: Bank, belief: Cloud, y: Observation, t: Time) -> tuple[Cloud, Estimate]:
        count = len(model.chain.initial)

        def tried(model: Bank, y: Observation, t: Time, state: Gaussian) -> tuple[Gaussian, Array]:
            return model.advance(for_all(state, count), y, t)

        def propagate(
            parents: Int[Array, " n"], key: PRNGKeyArray
        ) -> tuple[RegimeParticle, Array, Any]:
            before = jax.tree.map(lambda x: x[parents], belief.particles)
            states, densities = jax.vmap(functools.partial(vectorised, tried, model, y, t))(
                before.state
            )
            chances, totals = LOGS.normalised(
                LOGS.times(model.chain.transition[before.regime], densities)
            )
            drawn = jax.random.categorical(key, chances).astype(jnp.int32)
            state, chance = jax.tree.map(lambda x: x[jnp.arange(self.n), drawn], (states, chances))
            return (
                RegimeParticle(drawn, state),
                LOGS.log(totals) + only_derivative(chance),
                (states, chances, chance),
            )

        select = functools.partial(adaptive_resampling, "systematic", 0.5)
        cloud, term, (states, chances, drawn) = feynman_kac.advance(belief, select, propagate)
        # The estimate takes in every regime that was tried, and not only the one drawn.
        weights = jax.nn.softmax(
            (cloud.weights.logs - only_derivative(drawn))[:, None] + chances, None
        )
        mean, cov = mixtures.merge(
            lax.collapse(states.mean, 0, 2), lax.collapse(states.cov, 0, 2), weights.ravel()
        )
        return cloud, Estimate(
            mean, cov, term, {"regimes": weights.sum(0), "ess": cloud.weights.ess}
        )

    def status(self, belief: Cloud) -> Int[Array, ""]:
        return belief.status

    def quantiles(self, belief: Cloud, levels: tuple[float, ...]) -> Float[Array, "d q"]:
        means, covs = belief.particles.state
        return mixtures.summary(means, covs, belief.weights.normalised, levels)[2]

    def predict_observation(
        self, model: Bank, belief: Cloud, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        def one(own: RegimeParticle) -> Any:
            each = model.observations(for_all(own.state, len(model.chain.initial)), t)
            return jax.tree.map(lambda x: x[own.regime], each)

        means, covs = jax.vmap(one)(belief.particles)
        return mixtures.summary(means, covs, belief.weights.normalised, levels)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        bank = self.prepare(model, y.dtype)
        regimes, total, status = self._draw_paths(bank, y, key, self.paths, "systematic")
        result, weights = along_paths.smooth(
            bank.along, regimes, y, save, self.square_root, total, status
        )
        chances = jnp.tensordot(
            weights, jax.nn.one_hot(regimes[:, 1:], model.regimes, dtype=y.dtype), 1
        )
        return replace(result, extras={"regimes": chances})

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        bank, (filtering, sampling) = self.prepare(model, y.dtype), jax.random.split(key)
        regimes, _, status = self._draw_paths(bank, y, filtering, n, "multinomial")
        return along_paths.sample(bank.along, regimes, y, sampling, self.square_root, status)

    def _draw_paths(
        self, bank: Bank, y: Data, key: Key, count: int, scheme: str
    ) -> tuple[Int[Array, "count T+1"], Array, Array]:
        def keep(model: Bank, cloud: Cloud, *_: Any) -> History:
            return History(cloud.particles.regime, cloud.parents)

        first = self.start(bank, key)
        last, total, history = scan(self, bank, first, y, keep)
        ends = ancestors(scheme, last.key, last.weights.normalised, count)
        return trace_back(history.after(keep(bank, first)), ends).T, total, last.status
