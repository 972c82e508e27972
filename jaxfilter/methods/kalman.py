"""`jf.Kalman`: the exact method for a linear Gaussian model."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxfilter.backend.batching import if_any, vectorised
from jaxfilter.backend.sharing import Observed, until_last, with_shared_gaps
from jaxfilter.core import loops
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.diagonal import dense
from jaxfilter.core.loops import PerStep, all_rows
from jaxfilter.core.method import Method, with_future
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.gaussian import filtering, initial, likelihood, rounding, smoothing
from jaxfilter.gaussian.collapse import collapsed_if_possible
from jaxfilter.gaussian.filtering import Augmented, Filtered
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.simulation import posterior_path
from jaxfilter.gaussian.system import System, observe, without_padding
from jaxfilter.methods.gate import read_gate, with_gate
from jaxfilter.models.linear import LinearGaussian, as_system

MethodT = TypeVar("MethodT", bound=Method)
_Run = Callable[[Observed, Data, System, Any], Any]

# Storing this many needless predictions costs less than compiling a second set of loops.
_FEW_NUMBERS = 20_000


class Kalman(Method):
    """The Kalman filter and smoother, with exact diffuse starts.

    Args:
        burn_in: How many first time steps to filter but leave out of the likelihood.
        concentrate: Take Q, R and P₀ as known only up to a common factor σ², and use the σ² that
            maximises the likelihood. Results then report it as `scale`.
        square_root: Carry a factor of the covariance, which is slower and loses fewer digits. By
            default a smoother turns to it when it has to, but under tracing only in float32.
        parallel: Use associative scans, whose depth is log T. They do more work in all, so they
            suit a few long series on an accelerator.
        gate: The share of true observations to keep, such as 0.999. One that is further from its
            prediction is skipped, and marked in `gated`.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.filter(model, [1.0, 2.0, 4.0], jf.Kalman(burn_in=1)).mean.shape
        (3, 1)
    """

    _: KW_ONLY
    burn_in: int = static(default=0)
    concentrate: bool = static(default=False)
    square_root: bool | None = static(default=None)
    parallel: bool = static(default=False)
    gate: float | None = static(default=None)
    # In a plain call, how many time steps of `y` are the user's. The rest round its length up.
    length: Any = internal(default=None, role="array")
    # False spares a program the path for batches that share their model, or the check of rounding.
    may_share: bool = internal(default=True)
    may_have_gap: bool = internal(default=True)

    def __post_init__(self) -> None:
        self._set(burn_in=whole_number("burn_in", self.burn_in, least=0))
        self._set(parallel=flag("parallel", self.parallel))
        self._set(concentrate=flag("concentrate", self.concentrate))
        if self.square_root is not None:
            self._set(square_root=flag("square_root", self.square_root))
        self._set(gate=read_gate(self.gate))
        if self.gate and (self.burn_in or self.concentrate or self.parallel):
            raise ValueError("a gate does not work with burn_in, concentrate or parallel")
        if self.parallel and self.square_root:
            raise ValueError("parallel=True has no square-root form; leave out square_root")

    def prepare(self, model: LinearGaussian | System, dtype: Any) -> System:
        return model if isinstance(model, System) else as_system(model, dtype)

    def start(self, model: System, key: Key) -> Augmented:
        return filtering.begin(initial.split(model), initial.diffuse_columns(model), self.options)

    def step(
        self, model: System, belief: Augmented, y: Observation, t: Time
    ) -> tuple[Augmented, Estimate]:
        active = None if self.length is None else (t < self.length)[None]
        steps = observe(model, y[None], ~jnp.isnan(y[None]), active)
        belief, filtered = filtering.advance(steps.prepared(), belief, "cov")
        rows = filtered.moments, self._extras(filtered, t[None])
        (mean, cov), extras = jax.tree.map(lambda x: x[0], rows)
        return belief, Estimate(mean, cov, extras["log_likelihoods"], extras)

    def predict_observation(
        self, model: System, belief: Augmented, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, Array]:
        mean, cov = filtering.moments(belief, model.H)
        return mean if model.d is None else mean + model.d, cov + dense(model.R)

    def log_likelihood(
        self, model: Any, y: Data, key: Key, checkpoint: bool = False
    ) -> tuple[Array, Array]:
        def of_all(observed: Observed, y: Data, system: System, _: None) -> Array:
            return likelihood.log_likelihood(system, y, observed, options)

        def of_first(observed: Observed, y: Data, system: System, _: None) -> Array:
            return likelihood.of_first_steps(system, y, observed)

        system, options = self._system(model, y), self.options._replace(checkpoint=checkpoint)
        # The score would store a vector for each step. JAX's own derivative needs a proper prior.
        if checkpoint and not (any(system.diffuse) or self.concentrate or self.parallel):
            active = until_last(~jnp.isnan(y))
            stepwise, cleaned = replace(self, length=active.sum()), without_padding(system, active)
            value = Method.log_likelihood(stepwise, cleaned, y, key, checkpoint)[0]
        elif options == Options():
            value = self._run(of_all, system, y, None, _collapsing(of_first, jnp.add), padded=True)
        else:
            value = self._run(of_all, system, y, None)
        return value, self.rounding_status(system, y, collapsed=options == Options())

    def filter(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        def run(observed: Observed, y: Data, system: System, length: Any) -> Any:
            steps = observe(system, y, observed, _first(length, len(y)))
            _, sums, filtered = filtering.run(
                steps, self.start(system, None), self.options, save.needs
            )
            return (
                save.fields(*filtered.moments),
                sums.log_likelihood(),
                self._extras(filtered, jnp.arange(len(y))),
            )

        system, scale = self._scaled(model, y)
        fields, total, extras = self._run(run, system, y, self.length, run)
        status = self.rounding_status(system, y, of_states=save.needs != "mean")
        return save.result(fields, total, status, extras | scale)

    def forecast(self, model: Any, y: Data, steps: int, key: Key, save: Save) -> Result:
        def run(observed: Observed, y: Data, system: System, length: Any) -> Any:
            end, options = len(y) - steps if length is None else length, self.options
            every = replace(
                observe(system, y, observed, _first(end + steps, len(y))), readout=system.H
            )
            belief = self.start(system, None)
            if y.size * y.shape[1] <= _FEW_NUMBERS:
                _, sums, filtered = filtering.run(every, belief, options, "cov")
                mean, cov = loops.window(PerStep(filtered.moments), end, steps).rows
            else:
                past = replace(every, active=PerStep(_first(end, len(y))))
                belief, sums, _ = filtering.run(past, belief, options)
                future = loops.window(every, end, steps)
                mean, cov = filtering.run(future, belief, options, "cov")[2].moments
            d, R = loops.window((system.d, system.R), end, steps)
            mean = mean if d is None else mean + all_rows(d)
            return mean, cov + dense(all_rows(R)), sums.log_likelihood()

        system, scale = self._scaled(model, y := with_future(y, steps))
        *moments, total = self._run(run, system, y, self.length)
        return save.result(save.fields(*moments), total, self.rounding_status(system, y), scale)

    def smooth(self, model: Any, y: Data, key: Key, save: Save) -> Result:
        def run(options: Options, observed: Observed, y: Data, system: System, rest: Any) -> Any:
            length, readout = rest
            steps = replace(observe(system, y, observed, _first(length, len(y))), readout=readout)
            return smoothing.smooth(system, steps, options, replace(save, readout=None))

        (system, scale), observed = self._scaled(model, y), ~jnp.isnan(y)
        W = None if save.readout is None else jnp.asarray(save.readout, y.dtype)
        rest = self.length, PerStep(W) if W is not None and W.ndim == 3 else W
        by_covariances: _Run = functools.partial(run, Options(parallel=self.parallel))
        # Collapsing compiles both ways, which a plain call would seldom repay.
        if collapsed := self.may_share and not self.parallel:
            by_covariances = _collapsing(
                by_covariances, lambda x, more: x._replace(log_likelihood=x.log_likelihood + more)
            )
        found = self._run(by_covariances, system, y, rest, by_covariances)
        if save.needs != "mean":  # it has seen for itself what a long gap does
            lost = self._loses_digits(system, y, False, True, collapsed)
            found = found._replace(imprecise=found.imprecise | lost)
        # A plain call can run again, and need not compile the square-root form beforehand.
        traced = self.length is None and self.square_root is None and not self.parallel
        needed: Any = bool(self.square_root)
        if traced and y.dtype.itemsize < 8 and save.needs != "mean":
            needed = found.imprecise | jnp.isnan(found.log_likelihood)
        found = smoothing.by_factors_if(needed, found, run, observed, y, system, rest)
        if self.burn_in:
            options = self.options._replace(concentrate=False)
            total = functools.partial(likelihood.log_likelihood, options=options)
            found = found._replace(log_likelihood=vectorised(total, system, y, observed))
        status = first_failure((found.imprecise, Status.PRECISION_LOST))
        return save.result(found.fields, found.log_likelihood, status, scale)

    def sample(self, model: Any, y: Data, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        arguments = self._scaled(model, y)[0], y, _first(self.length, len(y)), self.options
        draws = jax.vmap(functools.partial(posterior_path, *arguments))(jax.random.split(key, n))
        return draws.fields["mean"], first_failure(
            (jnp.isneginf(draws.log_likelihood[0]), Status.IMPOSSIBLE_OBSERVATION),
            (draws.undetermined[0], Status.UNDETERMINED),
        )

    def rounding_status(
        self, model: Any, y: Data, of_states: bool = False, collapsed: bool = False
    ) -> Int[Array, ""]:
        """PRECISION_LOST if float32 cannot hold the covariances."""
        system = self._system(model, y)
        lost = self._loses_digits(
            system, y, rounding.has_long_gap(~jnp.isnan(y)), of_states, collapsed
        )
        return first_failure((lost, Status.PRECISION_LOST))

    def _loses_digits(
        self, system: System, y: Data, has_gap: Any, of_states: bool, collapsed: bool
    ) -> Bool[Array, ""]:
        system, y = lax.stop_gradient((system, y))
        is_safe = self.square_root or y.dtype.itemsize == 8 or len(system.diffuse) == 1
        arrays = map(all_rows, (system.G, system.Q, system.H, system.R))
        check: _Run = functools.partial(rounding.loses_digits, of_states)
        check = _collapsing(check, lambda lost, _: lost) if collapsed else check
        return if_any(
            self.may_have_gap and not is_safe and has_gap | rounding.has_precise_output(*arrays),
            lambda: self._run(check, system, y, None),
            lambda: jnp.array(False),
        )

    @property
    def options(self) -> Options:
        return Options(self.burn_in, self.concentrate, bool(self.square_root), self.parallel)

    def _system(self, model: Any, y: Data) -> System:
        return loops.window(self.prepare(model, y.dtype), 0, len(y))

    def _run(
        self,
        run: _Run,
        system: System,
        y: Data,
        rest: Any,
        shared: _Run | None = None,
        padded: bool = False,
    ) -> Any:
        """`run`, or `shared` for a batch that can share its covariances. See `with_shared_gaps`."""
        if self.parallel:  # whose steps are wide already
            return run(~jnp.isnan(y), y, system, rest)
        if not self.may_share:
            return vectorised(run, ~jnp.isnan(y), y, system, rest)
        names = "c", "d", "initial_mean"  # which move the means alone

        def joined(run: _Run, is_shared: bool, observed: Observed, data: Any, model: Any) -> Any:
            return run(observed, data[0], replace(model[0], **data[1], shared=is_shared), model[1])

        return with_shared_gaps(
            functools.partial(joined, run, False),
            ~jnp.isnan(y),
            (y, {name: getattr(system, name) for name in names}),
            (replace(system, **dict.fromkeys(names)), rest),
            shared and functools.partial(joined, shared, True),
            padded,
        )

    def check(self, model: Any, streaming: bool) -> None:
        if not isinstance(model, LinearGaussian):
            raise TypeError(f"jf.Kalman needs a jf.LinearGaussian; got {type(model).__name__}")
        if streaming and self.concentrate:
            raise ValueError("concentrate=True needs all of y at once, so it cannot stream")

    def for_model(self, model: Any, dtype: Any) -> Any:
        return with_gate(self)

    def fallback(self, status: Status) -> Method | None:
        helps = status in (Status.PRECISION_LOST, Status.NOT_FINITE) and not self.square_root
        return replace(self, square_root=True, parallel=False) if helps else None

    def _scaled(self, model: Any, y: Data) -> tuple[System, dict[str, Array]]:
        """The system, with its covariances multiplied by σ² if that is concentrated out."""
        system = self._system(model, y)
        if not self.concentrate:
            return system, {}
        sums = functools.partial(likelihood.plain_sums, options=self.options)
        scale = vectorised(sums, system, y).scale()
        covs = {name: getattr(system, name) for name in ("Q", "R", "initial_cov")}
        return replace(system, **jax.tree.map(lambda x: x * scale, covs)), {"scale": scale}

    def _extras(self, filtered: Filtered, times: Array) -> dict[str, Array]:
        counted = times >= self.burn_in
        return {
            "residuals": jnp.where(counted[:, None], filtered.residuals(), jnp.nan),
            "log_likelihoods": filtered.sums(counted, axis=1).log_likelihood(),
        }


def is_plain(method: Method) -> bool:
    """Whether it is `jf.Kalman()` with no option."""
    return type(method) is Kalman and method.options == Options() and not method.gate


def lean(method: MethodT, may_share: bool = False) -> MethodT:
    """For a call inside another program, whose batches seldom share a model."""
    is_kalman = isinstance(method, Kalman)
    return replace(method, may_share=may_share, may_have_gap=False) if is_kalman else method


def _collapsing(run: _Run, add: Callable[[Any, Array], Any]) -> _Run:
    """`run` on collapsed outputs. `add` gives its result the log-likelihood of the rest."""

    def collapsing(observed: Observed, y: Data, system: System, rest: Any) -> Any:
        def on(system: System, y: Data, observed: Observed, more: Array) -> Any:
            return add(run(observed, y, system, rest), more)

        return collapsed_if_possible(on, system, y, observed)

    return collapsing


def _first(length: Any, rows: int) -> Bool[Array, " rows"] | None:
    return None if length is None else jnp.arange(rows, dtype=jnp.int32) < length
