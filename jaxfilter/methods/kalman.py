"""`jf.Kalman`: the exact method for a linear Gaussian model."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.batching import if_any, vectorised
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.derivatives import with_derivative_of
from jaxfilter.core.diagonal import dense
from jaxfilter.core.loops import PerRow
from jaxfilter.core.method import Key, Method, Row, Rows, Time
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.sharing import until_last, with_shared_gaps
from jaxfilter.core.status import Status, first_failure
from jaxfilter.gaussian import filtering, initial, likelihood, smoothing
from jaxfilter.gaussian.collapse import collapsed_if_possible
from jaxfilter.gaussian.filtering import Belief, Filtered
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.system import System, all_rows, observe
from jaxfilter.models.linear import LinearGaussian

Observed = Bool[Array, "T n"]
_Run = Callable[[Observed, Rows, System, Any], Any]

# Storing this many needless predictions costs less than compiling a second set of loops.
_FEW_NUMBERS = 20_000


class Kalman(Method):
    """The Kalman filter and smoother, with exact diffuse starts.

    Args:
        burn_in: How many first rows to filter but leave out of the likelihood.
        concentrate: Take Q, R and P₀ as known only up to a common factor σ², and use the σ² that
            maximises the likelihood. Results then report it as `scale`.
        square_root: Carry a factor of the covariance, which is slower and loses fewer digits. By
            default a smoother turns to it when it has to, but under tracing only in float32.
        parallel: Use associative scans, whose depth is log T. They do more work in all, so they
            suit a few long series on an accelerator.
    """

    _: KW_ONLY
    burn_in: int = static(default=0)
    concentrate: bool = static(default=False)
    square_root: bool | None = static(default=None)
    parallel: bool = static(default=False)
    # In a plain call, how many rows of `y` are the user's. The rest round its length up.
    _length: Any = dataclasses.field(default=None)

    def __post_init__(self) -> None:
        self._set(burn_in=whole_number("burn_in", self.burn_in, least=0))
        self._set(parallel=flag("parallel", self.parallel))
        self._set(concentrate=flag("concentrate", self.concentrate))
        if self.square_root is not None:
            self._set(square_root=flag("square_root", self.square_root))
        if self.parallel and self.square_root:
            raise ValueError("parallel=True has no square-root form; leave out square_root")

    def prepare(self, model: LinearGaussian, dtype: Any) -> System:
        return model._system(dtype)

    def start(self, model: System, key: Key) -> Belief:
        return filtering.begin(initial.split(model), initial.diffuse_columns(model), self._options)

    def step(self, model: System, belief: Belief, y: Row, t: Time) -> tuple[Belief, Estimate]:
        active = None if self._length is None else (t < self._length)[None]
        steps = observe(model, y[None], ~jnp.isnan(y[None]), active)
        belief, filtered = filtering.advance(steps.prepared(), belief, "cov")
        rows = filtered.moments, self._extras(filtered, t[None])
        (mean, cov), extras = jax.tree.map(lambda x: x[0], rows)
        return belief, Estimate(mean, cov, extras["log_likelihoods"], extras)

    def predict_observation(
        self, model: System, belief: Belief, t: Time, levels: tuple[float, ...]
    ) -> tuple[Array, Array]:
        mean, cov = filtering.moments(belief, model.H)
        return mean if model.d is None else mean + model.d, cov + dense(model.R)

    def log_likelihood(self, model: LinearGaussian, y: Rows, key: Key) -> tuple[Array, Array]:
        # The score would store a vector for each step. JAX's own derivative needs a proper prior.
        if self._checkpoint and not (any(model.diffuse) or self.concentrate or self.parallel):
            stepwise = replace(self, _length=until_last(~jnp.isnan(y)).sum())
            return Method.log_likelihood(stepwise, model, y, key)

        def of_all(observed: Observed, y: Rows, system: System, _: None) -> Array:
            return likelihood.log_likelihood(system, y, observed, self._options)

        def of_first(observed: Observed, y: Rows, system: System, _: None) -> Array:
            return likelihood.of_first_steps(system, y, observed)

        system = model._system(y.dtype, len(y))
        if self._options == Options():
            # Collapsing compiles both ways, which is too long a wait for a lone derivative.
            alone = of_all if self._length is None else _collapsing(of_all, jnp.add)
            value = self._run_shared(
                alone, system, y, None, _collapsing(of_first, jnp.add), padded=True
            )
        else:
            value = self._run_shared(of_all, system, y, None)
        return value, jnp.int32(Status.OK)

    def filter(self, model: LinearGaussian, y: Rows, key: Key, save: Save) -> Result:
        def run(observed: Observed, y: Rows, system: System, length: Any) -> Any:
            steps = observe(system, y, observed, _first(length, len(y)))
            _, sums, filtered = filtering.run(
                steps, self.start(system, None), self._options, save.needs
            )
            return (
                save.row(*filtered.moments),
                sums.log_likelihood(),
                self._extras(filtered, jnp.arange(len(y))),
            )

        model, scale = self._scaled(model, y)
        rows, total, extras = self._run_shared(
            run, model._system(y.dtype, len(y)), y, self._length, run
        )
        return self._result(rows, save, total, jnp.int32(Status.OK), extras | scale)

    def forecast(self, model: LinearGaussian, y: Rows, steps: int, key: Key, save: Save) -> Result:
        def run(observed: Observed, y: Rows, system: System, length: Any) -> Any:
            end, options = len(y) - steps if length is None else length, self._options
            every = replace(
                observe(system, y, observed, _first(end + steps, len(y))), readout=system.H
            )
            belief = self.start(system, None)
            if y.size * y.shape[1] <= _FEW_NUMBERS:
                _, sums, filtered = filtering.run(every, belief, options, "cov")
                mean, cov = loops.window(PerRow(filtered.moments), end, steps).rows
            else:
                past = replace(every, active=PerRow(_first(end, len(y))))
                belief, sums, _ = filtering.run(past, belief, options)
                mean, cov = filtering.run(loops.window(every, end, steps), belief, options, "cov")[
                    2
                ].moments
            d, R = loops.window((system.d, system.R), end, steps)
            mean = mean if d is None else mean + all_rows(d)
            return mean, cov + dense(all_rows(R)), sums.log_likelihood()

        model, scale = self._scaled(model, y)
        y = jnp.pad(y, ((0, steps), (0, 0)), constant_values=jnp.nan)
        *moments, total = self._run_shared(run, model._system(y.dtype, len(y)), y, self._length)
        return self._result(save.row(*moments), save, total, jnp.int32(Status.OK), scale)

    def smooth(self, model: LinearGaussian, y: Rows, key: Key, save: Save) -> Result:
        def run(options: Options, observed: Observed, y: Rows, system: System, rest: Any) -> Any:
            length, readout = rest
            steps = replace(observe(system, y, observed, _first(length, len(y))), readout=readout)
            return smoothing.smooth(system, steps, options, replace(save, readout=None))

        model, scale = self._scaled(model, y)
        W = None if save.readout is None else jnp.asarray(save.readout, y.dtype)
        rest = self._length, PerRow(W) if W is not None and W.ndim == 3 else W
        system, observed = model._system(y.dtype, len(y)), ~jnp.isnan(y)
        by_covariances = functools.partial(run, Options(parallel=self.parallel))
        shared = _collapsing(
            by_covariances, lambda x, more: x._replace(log_likelihood=x.log_likelihood + more)
        )
        found = plain = self._run_shared(by_covariances, system, y, rest, shared)

        def by_factors() -> smoothing.Smoothed:
            arrays = lax.stop_gradient((observed, y, system, rest))
            return vectorised(functools.partial(run, Options(square_root=True)), *arrays)

        # A plain call can run again, and need not compile the square-root form beforehand.
        traced = self._length is None and self.square_root is None and not self.parallel
        if self.square_root or (traced and y.dtype.itemsize < 8 and save.needs != "mean"):
            fixed = lax.stop_gradient(plain)
            spoilt = self.square_root or fixed.imprecise | jnp.isnan(fixed.log_likelihood)
            found = with_derivative_of(if_any(spoilt, by_factors, lambda: fixed), plain)
        if self.burn_in:
            options = self._options._replace(concentrate=False)
            total = functools.partial(likelihood.log_likelihood, options=options)
            found = found._replace(log_likelihood=vectorised(total, system, y, observed))
        status = first_failure((found.imprecise, Status.PRECISION_LOST))
        return self._result(found.rows, save, found.log_likelihood, status, scale)

    def sample(
        self, model: LinearGaussian, y: Rows, n: int, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        """Perturb the prior mean and every offset by its own noise; the smoothed mean is a draw.

        Unlike correcting a simulated path, this never forms a path that wanders far from the data.
        All draws share one covariance recursion.
        """
        model = self._scaled(model, y)[0]._resolved(y.dtype)
        system, active = model._system(y.dtype, len(y)), _first(self._length, len(y))

        def draw(key: PRNGKeyArray) -> smoothing.Smoothed:
            first, pushes, noises = model._disturbances(len(y), key)
            own = replace(system, initial_mean=first, c=PerRow(pushes), d=PerRow(noises))
            steps = observe(own, y, ~jnp.isnan(y), active)
            plain = smoothing.smooth(own, steps, Options(parallel=self.parallel), Save("mean"))
            if not self.square_root:
                return plain
            precise = smoothing.smooth(
                *lax.stop_gradient((own, steps)), self._options, Save("mean")
            )
            return with_derivative_of(precise, plain)

        draws = jax.vmap(draw)(jax.random.split(key, n))
        return draws.rows["mean"], first_failure(
            (jnp.isneginf(draws.log_likelihood[0]), Status.IMPOSSIBLE_OBSERVATION),
            (draws.undetermined[0], Status.UNDETERMINED),
        )

    @property
    def _options(self) -> Options:
        settings = bool(self.square_root), self.parallel, self._checkpoint
        return Options(self.burn_in, self.concentrate, *settings)

    def _run_shared(
        self,
        run: _Run,
        system: System,
        y: Rows,
        rest: Any,
        shared: _Run | None = None,
        padded: bool = False,
    ) -> Any:
        """`run`, or `shared` for a batch that can share its covariances. See `with_shared_gaps`."""
        if self.parallel:  # whose steps are wide already
            return run(~jnp.isnan(y), y, system, rest)
        if not self._may_share or self._length is not None:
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

    def _check(self, model: Any, streaming: bool = False) -> None:
        if not isinstance(model, LinearGaussian):
            raise TypeError(f"jf.Kalman needs a jf.LinearGaussian; got {type(model).__name__}")
        if streaming and self.concentrate:
            raise ValueError("concentrate=True needs all of y at once, so it cannot stream")

    def _for_length(self, length: Any) -> Self | None:
        return replace(self, _length=length)

    def _retry(self, status: Status) -> Method | None:
        helps = status in (Status.PRECISION_LOST, Status.NOT_FINITE) and not self.square_root
        return replace(self, square_root=True, parallel=False) if helps else None

    def _scaled(self, model: LinearGaussian, y: Rows) -> tuple[LinearGaussian, dict[str, Array]]:
        """The model, with its covariances multiplied by σ² if that is concentrated out."""
        if not self.concentrate:
            return model, {}

        def best(y: Rows, system: System) -> Array:
            return likelihood.plain_sums(system, y, self._options).scale()

        scale = vectorised(best, y, model._system(y.dtype, len(y)))
        covs = {
            name: getattr(model, name)
            for name in ("transition_cov", "observation_cov", "initial_cov")
        }
        return replace(model, **jax.tree.map(lambda x: x * scale, covs)), {"scale": scale}

    def _extras(self, filtered: Filtered, times: Array) -> dict[str, Array]:
        counted = times >= self.burn_in
        return {
            "residuals": jnp.where(counted[:, None], filtered.residuals(), jnp.nan),
            "log_likelihoods": filtered.sums(counted, axis=1).log_likelihood(),
        }


def _collapsing(run: _Run, add: Callable[[Any, Array], Any]) -> _Run:
    """`run` on collapsed outputs. `add` gives its result the log-likelihood of the rest."""

    def collapsing(observed: Observed, y: Rows, system: System, rest: Any) -> Any:
        def on(system: System, y: Rows, observed: Observed, more: Array) -> Any:
            return add(run(observed, y, system, rest), more)

        return collapsed_if_possible(on, system, y, observed)

    return collapsing


def _first(length: Any, rows: int) -> Bool[Array, " rows"] | None:
    return None if length is None else jnp.arange(rows, dtype=jnp.int32) < length
