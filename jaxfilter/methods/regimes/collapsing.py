"""`jf.IMM` and `jf.Kim`: filters that keep one Gaussian for each regime."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core import linalg, loops
from jaxfilter.core.checks import whole_number
from jaxfilter.core.driver import scan
from jaxfilter.core.loops import PerStep
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.gaussian import mixtures
from jaxfilter.gaussian.step import Gaussian
from jaxfilter.markov.algebra import LOGS
from jaxfilter.methods.kalman import Kalman, is_plain
from jaxfilter.methods.linearised.method import Extended, Linearised
from jaxfilter.methods.regimes.bank import Bank, for_all
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.regimes.switching import Switching


class RegimeMixture(NamedTuple):
    logs: Float[Array, " K"]
    states: Gaussian  # given each regime
    has_variances: Bool[Array, ""]


class _Collapsing(Method):
    method: Any = None
    _: KW_ONLY
    burn_in: int = static(default=0)

    gaussian: ClassVar[bool] = False
    is_small: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(burn_in=whole_number("burn_in", self.burn_in, least=0))
        inner = self.method
        if not (
            inner is None or is_plain(inner) or (isinstance(inner, Linearised) and not inner.gate)
        ):
            raise TypeError(
                f"method must be jf.Kalman(), or a jf.Extended or jf.Unscented with no gate; "
                f"got {inner!r}"
            )

    def check(self, model: Any, streaming: bool) -> None:
        if not isinstance(model, Switching):
            raise TypeError(
                f"jf.{type(self).__name__} needs a jf.Switching; got {type(model).__name__}"
            )
        for part in model.parts:
            self.for_model(model, None).method.check(part, streaming)

    def for_model(self, model: Switching, dtype: Any) -> Self:
        is_linear = all(isinstance(part, LinearGaussian) for part in model.parts)
        return self if self.method else replace(self, method=Kalman() if is_linear else Extended())

    def prepare(self, model: Switching, dtype: Any) -> Bank:
        return Bank.of(model, self.method, dtype)

    def start(self, model: Bank, key: Key) -> RegimeMixture:
        return RegimeMixture(model.chain.initial, *model.priors())

    def status(self, belief: RegimeMixture) -> Int[Array, ""]:
        return first_failure((~belief.has_variances, Status.NO_VARIANCE))

    def quantiles(self, belief: RegimeMixture, levels: tuple[float, ...]) -> Float[Array, "d q"]:
        return mixtures.summary(*belief.states, jnp.exp(belief.logs), levels)[2]

    def predict_observation(
        self, model: Bank, belief: RegimeMixture, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        return mixtures.summary(*model.observations(belief.states, t), jnp.exp(belief.logs), levels)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        """Kim's (1994), which takes the next regime to say all that later data do of this one."""

        def describe(logs: Array, states: Gaussian, t: Time) -> Any:
            if save.readout is not None:
                through = jax.vmap(
                    lambda cov: save.through_readout(save.through_readout(cov, t).T, t)
                )
                states = Gaussian(save.through_readout(states.mean, t), through(states.cov))
            return save.fields(*mixtures.summary(*states, jnp.exp(logs), save.levels)), jnp.exp(
                logs
            )

        def step(later: tuple[Array, Gaussian], row: tuple[Array, Gaussian], t: Time) -> Any:
            now, regimes = loops.at_step(bank, t + 1), len(row[0])

            def from_regime(state: Gaussian) -> Gaussian:
                ahead, cross = now.predict(for_all(state, regimes), t + 1)
                gains = jax.vmap(linalg.solve)(ahead.cov, cross).mT
                mean = state.mean + (gains @ (later[1].mean - ahead.mean)[..., None])[..., 0]
                return Gaussian(mean, state.cov + gains @ (later[1].cov - ahead.cov) @ gains.mT)

            sources = LOGS.normalised(LOGS.joined(row[0], now.chain.transition))[0]
            pairs = LOGS.times(sources, later[0][:, None]).T
            logs = LOGS.normalised(LOGS.total(pairs, -1))[0]
            states = _merged(jax.vmap(from_regime)(row[1]), pairs)
            return (logs, states), describe(logs, states, t)

        bank = self.prepare(model, y.dtype)
        last, total, kept = scan(
            self, bank, self.start(bank, None), y, lambda _, now, *rest: now[:2]
        )
        rows = loops.scan(step, last[:2], PerStep(kept), len(y) - 1, reverse=True)[1]
        fields, regimes = loops.followed_by(
            rows, describe(last.logs, last.states, jnp.int32(len(y) - 1))
        )
        return save.result(fields, total, self.status(last), {"regimes": regimes}, gaussian=False)

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        raise NotImplementedError(
            f"jf.{type(self).__name__} keeps no paths to sample; use jf.RaoBlackwell"
        )

    def _estimate(
        self, belief: RegimeMixture, logs: Float[Array, " K"], states: Gaussian, t: Time
    ) -> tuple[RegimeMixture, Estimate]:
        logs, total = LOGS.normalised(logs)
        regimes, term = jnp.exp(logs), jnp.where(t < self.burn_in, 0, LOGS.log(total))
        extras = {"regimes": regimes, "log_likelihoods": term}
        estimate = Estimate(*mixtures.merge(*states, regimes), term, extras)
        return belief._replace(logs=logs, states=states), estimate


class IMM(_Collapsing):
    """The interacting multiple model filter (Blom and Bar-Shalom 1988): K filter steps at a time.

    It merges the regimes' beliefs before each step. Its smoother is `jf.Kim`'s.

    Args:
        method: The filter for each regime: by default `jf.Kalman()` if all the models are linear,
            and else `jf.Extended()`. It may be `jf.Unscented()`.
        burn_in: How many first time steps to leave out of the likelihood.

    Example:
        >>> model = jf.Switching([jf.examples.nonlinear_growth(q) for q in (1, 9)], np.eye(2))
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.IMM(jf.Unscented())).regimes.shape
        (3, 2)
    """

    def step(
        self, model: Bank, belief: RegimeMixture, y: Observation, t: Time
    ) -> tuple[RegimeMixture, Estimate]:
        pairs = LOGS.joined(belief.logs, model.chain.transition)
        states, densities = model.advance(_merged(for_all(belief.states, len(pairs)), pairs), y, t)
        return self._estimate(belief, LOGS.times(LOGS.total(pairs, -1), densities), states, t)


class Kim(_Collapsing):
    """Kim's (1994) filter and smoother, or GPB2: K² filter steps at a time, merged afterwards.

    Args:
        method, burn_in: As for `jf.IMM`.

    Example:
        >>> model = jf.Switching([jf.examples.nonlinear_growth(q) for q in (1, 9)], np.eye(2))
        >>> jf.smooth(model, [1.0, 2.0, 4.0], jf.Kim()).regimes.shape
        (3, 2)
    """

    def step(
        self, model: Bank, belief: RegimeMixture, y: Observation, t: Time
    ) -> tuple[RegimeMixture, Estimate]:
        def from_regime(state: Gaussian) -> tuple[Gaussian, Array]:
            return model.advance(for_all(state, len(belief.logs)), y, t)

        states, densities = jax.vmap(from_regime, out_axes=1)(belief.states)
        pairs = LOGS.times(LOGS.joined(belief.logs, model.chain.transition), densities)
        return self._estimate(belief, LOGS.total(pairs, -1), _merged(states, pairs), t)


def _merged(states: Gaussian, logs: Float[Array, "K K"]) -> Gaussian:
    """One Gaussian for each row of mixtures, whose log weights need not be normalised."""
    mean, cov = jax.vmap(mixtures.merge)(*states, jax.nn.softmax(logs))
    return Gaussian(mean, linalg.symmetric(cov))
