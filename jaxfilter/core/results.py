"""What the verbs return, and the choice of what to store for each time step."""

import dataclasses
import functools
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import probabilities
from jaxfilter.core.labels import Labelled
from jaxfilter.core.linalg import diagonal, root, zeroed
from jaxfilter.core.pytree import Module, by_numpy, static
from jaxfilter.core.status import Status


class _WithExtras(Module):
    """Lets the entries of `extras`, which differ between methods, be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        extras = self.__dict__.get("extras") or {}
        if name in extras:
            return extras[name]
        raise AttributeError(
            f"{type(self).__name__} has no {name!r}; this method's extras are {sorted(extras)}"
            + ". Pass innovations=True to jf.filter" * name.startswith("innovation")
        )


class Estimate(_WithExtras):
    """One time step: the state's moments, and the log density of its observation given the past.

    Args:
        mean: (d,). From a smoother, each field has a first axis for time.
        cov: (d, d), or None.
        log_likelihood: That of this time step.
        extras: Further arrays by name. A smoother may put its `jf.Status` under "status".
        var: (d,), for a method that forms no covariance.

    Example:
        >>> estimate = jf.Estimate(jnp.zeros(2), None, 0.0, var=jnp.ones(2))
    """

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"] | None
    log_likelihood: Float[Array, ""]
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)
    var: Float[Array, " d"] | None = None

    @property
    def spread(self) -> Any:
        """The covariance, or else the variances."""
        return self.var if self.cov is None else self.cov


class Moments(Labelled):
    """A distribution for each time step, by its moments and any quantiles that were asked for."""

    mean: Float[Array, "T ..."]
    var: Float[Array, "T ..."] | None = None
    cov: Float[Array, "T d d"] | None = None
    quantiles: Float[Array, "T ... levels"] | None = None
    levels: tuple[float, ...] = static(default=())
    gaussian: bool = static(default=True)
    statistic: str = static(default="mean")  # what `mean` holds: "mean", "median" or "mode"

    @property
    def std(self) -> Float[Array, "T ..."]:
        if self.statistic == "mode":
            raise ValueError("this result holds modes, which come with no variances")
        if self.var is None:
            raise ValueError("no variances were stored; use save='var' or save='cov'")
        if is_traced(self.var):
            return jax.tree.map(root, self.var)
        return jax.tree.map(
            lambda x: by_numpy(lambda xp, x: xp.sqrt(xp.maximum(x, 0)), x), self.var
        )

    def quantile(self, level: float) -> Float[Array, "T ..."]:
        """The value below which each component lies with probability `level`.

        Args:
            level: Strictly between 0 and 1.

        Returns:
            An array like `mean`.
        """
        (level,) = probabilities("level", level)
        stored = np.flatnonzero(np.isclose(self.levels, level, rtol=1e-9, atol=0))
        if self.quantiles is not None and stored.size:
            return jax.tree.map(lambda x: x[..., stored[0]], self.quantiles)
        if not self.gaussian and self.statistic != "mode":
            ends = ", ".join(f"{x:.10g}" for x in sorted({level, 1 - level}))  # a band needs both
            raise ValueError(
                f"this distribution is not Gaussian, and its {level:g} quantile was not stored; "
                f"pass quantiles=[{ends}] to the call that made it"
            )
        return jax.tree.map(functools.partial(gaussian_quantile, level=level), self.mean, self.std)

    def interval(self, coverage: float = 0.95) -> tuple[Float[Array, "T ..."], ...]:
        """The lower and upper ends of the central interval.

        Args:
            coverage: The probability inside it.

        Returns:
            Two arrays like `mean`.
        """
        (coverage,) = probabilities("coverage", coverage)
        return self.quantile((1 - coverage) / 2), self.quantile((1 + coverage) / 2)


class Result(Moments, _WithExtras):
    """The outcome of `filter`, `smooth` or `forecast`.

    It has the `mean`, and as `save` and `quantiles` asked, `var`, `std`, `cov` and `quantiles`,
    each with a first axis for time. All but `cov` have the structure of a state that is a pytree.
    It also has the `log_likelihood` and the `status`. The method's
    `extras` read as fields.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.filter(model, [1.0, 2.0, 4.0]).std.shape
        (3, 1)
    """

    log_likelihood: Float[Array, ""] = dataclasses.field(kw_only=True)
    status: Any = dataclasses.field(kw_only=True, default=0)
    extras: dict[str, Any] = dataclasses.field(kw_only=True, default_factory=dict)


class Simulation(Labelled):
    states: Float[Array, "T d"]
    observations: Float[Array, "T n"]
    regimes: Int[Array, " T"] | None = None


class Save(Module):
    """What to store of each time step. With a `readout` W, smoothers describe W x, not x."""

    moments: str = static(default="cov")
    levels: tuple[float, ...] = static(default=())
    readout: Any = None

    def through_readout(self, points: Float[Array, "n d"], t: Array) -> Float[Array, "n k"]:
        if self.readout is None:
            return points
        W = jnp.asarray(self.readout, points.dtype)
        return points @ (W[t] if W.ndim == 3 else W).T

    @property
    def needs(self) -> str:
        """The moments that must be computed, which quantiles may add to."""
        return "var" if self.moments == "mean" and self.levels else self.moments

    def fields(
        self, mean: Array, cov: Array | None, quantiles: Array | None = None
    ) -> dict[str, Any]:
        """The fields of `Moments` for one time step or several. `cov` may be its diagonal alone.

        Quantiles not given are the Gaussian ones.
        """
        if cov is None:
            return {"mean": mean}
        if cov.ndim == mean.ndim:
            var = zeroed(cov, cov < 0)
        else:
            cov = jnp.where(np.tri(cov.shape[-1], dtype=bool), cov.mT, cov)
            cov = zeroed(cov, np.eye(cov.shape[-1], dtype=bool) & (cov < 0))
            var = diagonal(cov)
        if self.levels and quantiles is None:
            levels = np.array(self.levels)
            quantiles = gaussian_quantile(mean[..., None], root(var)[..., None], levels)
        return {
            "mean": mean,
            "var": None if self.moments == "mean" else var,
            "cov": cov if self.moments == "cov" and cov.ndim > mean.ndim else None,
            "quantiles": quantiles,
        }

    def result(
        self, fields: Any, total: Array, status: Any = 0, extras: Any = None, gaussian: bool = True
    ) -> Result:
        rest = {"log_likelihood": total, "status": jnp.int32(status), "extras": extras or {}}
        return Result(**fields, **rest, levels=self.levels, gaussian=gaussian)

    def applied_to(self, smoothed: Estimate, gaussian: bool) -> Result:
        """The result of a smoother that gives the moments of the whole state."""
        mean, spread = smoothed.mean, smoothed.spread
        if self.levels and not gaussian:
            raise ValueError("this smoother gives moments, which fix only Gaussian quantiles")
        if self.readout is not None:
            if smoothed.cov is None and spread is not None and self.needs != "mean":
                raise ValueError("this smoother gives no covariances; a readout needs save='mean'")
            W = jnp.asarray(self.readout, mean.dtype)
            mean = (W @ mean[..., None])[..., 0]
            spread = None if smoothed.cov is None else W @ smoothed.cov @ W.mT
        total = jnp.sum(smoothed.log_likelihood)
        extras = dict(smoothed.extras)
        status = extras.pop("status", Status.OK)
        return self.result(self.fields(mean, spread), total, status, extras, gaussian)


def gaussian_quantile(mean: Array, std: Array, level: float | np.ndarray) -> Array:
    score = np.vectorize(NormalDist().inv_cdf)(level).astype(mean.dtype)
    # The median of an undetermined state would otherwise be 0 × inf.
    return by_numpy(lambda xp, mean, std: mean + score * xp.where(score == 0, 0, std), mean, std)
