"""What `jf.posterior` returns."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import checks
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import Labelled, Summary, labelled, with_labels
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.results import Result
from jaxfilter.core.status import Status, raise_on_failure
from jaxfilter.core.types import Data
from jaxfilter.families.family import Family, Params
from jaxfilter.inference.bayes import predictive
from jaxfilter.inference.likelihood import Likelihood
from jaxfilter.inference.starts import Template, in_users_form
from jaxfilter.inference.summary import MOST_LISTED, entry_names, table
from jaxfilter.inference.updating import Beside, reaching_ahead

_LARGEST_R_HAT, _LEAST_ESS = 1.05, 100
# The deviation of the log-likelihood at which a draw costs least (Doucet et al. 2015), and at
# which chains begin to stick.
_BEST_NOISE, _MOST_NOISE = 1.2, 2.0
_FORECASTS = 200


class Posterior(Labelled):
    """Draws of the parameters, how well their chains mixed, and what follows from them."""

    _samples: Params
    _r_hat: Params
    _ess: Params
    log_density: Float[Array, "chains draws"]
    acceptance: Float[Array, "chains draws"]
    diverged: Bool[Array, "chains draws"]
    likelihood_std: Float[Array, ""] | None  # of a random method's estimate, at the median
    status: Int[Array, ""]
    _likelihood: Likelihood
    method: Method
    template: Template | None = None
    lengths: tuple[int, ...] = static(default=())
    names: tuple[str, ...] = internal(default=())

    @property
    def samples(self) -> Any:
        """Like `start`, with (chains, draws) before each shape."""
        return in_users_form(self.template, {name: self._samples[name] for name in self.names})

    @property
    def r_hat(self) -> Params:
        """For each free parameter, by name. Chains that agree have under 1.01."""
        return {name: self._r_hat[name] for name in self.names if name in self._r_hat}

    @property
    def ess(self) -> Params:
        """How many independent draws all the chains are worth."""
        return {name: self._ess[name] for name in self.r_hat}

    @property
    def advised_particles(self) -> int | None:
        """How many would give the most effective draws a second, if the method has particles."""
        if self.likelihood_std is None or not hasattr(self.method, "n"):
            return None
        share = min(float(np.nan_to_num(self.likelihood_std, nan=np.inf)) / _BEST_NOISE, 10) ** 2
        return max(int(float(f"{self.method.n * share:.2g}")), 10)

    @property
    def warnings(self) -> list[str]:
        """Each reason not to trust the draws."""
        own = Status(int(self._single.status))
        r_hat, ess = (
            np.concatenate([*map(np.ravel, x.values())]) for x in (self._r_hat, self._ess)
        )
        texts = {
            "r_hat": f"the chains disagree, with an R-hat of {r_hat.max():.3g}; run them longer",
            "ess": f"the draws are worth only {ess.min():.0f} independent ones; use more",
            "diverged": (
                f"{int(self.diverged.sum()):,} paths of NUTS diverged, so the draws may be "
                "biased; give each parameter its constraint in start, or use firmer priors"
            ),
            "noise": f"the likelihood is too noisy; use about {self.advised_particles} particles",
        }
        found = [texts[name] for name, applies in doubts(self).items() if applies]
        return found + [own.message] * (own not in (Status.OK, Status.NOT_MIXED))

    def paths(self, n: int, *, key: PRNGKeyArray) -> Any:
        """Whole paths of the state, each given another draw of the parameters.

        With `jf.Particle` they come from particle Gibbs with ancestor sampling.

        Args:
            n: How many.
            key: A JAX random key.

        Returns:
            An (n, T, d) array, or a pytree like the state.
        """
        params, key = self._spread(checks.whole_number("n", n)), checks.random_key(key, "paths")
        found, status = predictive.paths(self._of_one, params, self.method, key)
        raise_on_failure(status)
        return found

    def forecast(
        self,
        steps: int,
        *,
        key: PRNGKeyArray | None = None,
        quantiles: Sequence[float] = (0.025, 0.5, 0.975),
        inputs: Any = None,
        times: Any = None,
        regressors: Any = None,
        exposure: Any = None,
    ) -> Result:
        """The next observations, as a mixture of the forecasts from 200 of the draws.

        Args:
            steps, quantiles, inputs, times, regressors, exposure: As for a fit's forecast.
            key: A JAX random key, for a method that draws.

        Returns:
            A `jf.Result`, whose `mean` is (steps, n).
        """
        steps, likelihood = checks.whole_number("steps", steps), self._of_one
        family, covariates = reaching_ahead(
            self, steps, Beside(regressors, exposure, inputs, times)
        )
        likelihood = replace(likelihood, source=family or likelihood.source, covariates=covariates)
        key = checks.random_key(key, "this forecast") if self.method.needs_key else None
        params = self._spread(min(_FORECASTS, self.log_density.size))
        levels = checks.probabilities("quantiles", quantiles)
        found = predictive.forecast(steps, levels, likelihood, params, self.method, key)
        raise_on_failure(found.status)
        return with_labels(found, self.labels, data=self.y, is_forecast=True)

    def estimates(self, coverage: float = 0.95) -> dict[str, dict[str, float]]:
        """For each free number: `mean`, `std`, `lower`, `upper`, `ess` and `r_hat`."""
        (coverage,), rows = checks.probabilities("coverage", coverage), {}
        r_hat, ess = (self._entries(x) for x in (self._r_hat, self._ess))
        for name, draws in self.entries().items():
            lower, upper = np.quantile(draws, [(1 - coverage) / 2, (1 + coverage) / 2])
            row = {"mean": draws.mean(), "std": draws.std(ddof=1), "lower": lower, "upper": upper}
            rows[name] = {
                n: float(x) for n, x in (row | {"ess": ess[name], "r_hat": r_hat[name]}).items()
            }
        return rows

    def entries(self) -> dict[str, Float[np.ndarray, "chains draws"]]:
        """The draws of each free number, by the name that the summary gives it."""
        return self._entries(self._samples)

    def summary(self) -> str:
        """A table of the estimates, with any warnings."""
        chains, draws = self._single.log_density.shape
        sampler = "NUTS" if self.likelihood_std is None else "particle Metropolis-Hastings"
        accepted = float(self.acceptance.mean())
        lines = [f"{chains} chains of {draws:,} draws by {sampler}, accepting {accepted:.0%}"]
        if self.likelihood_std is not None:
            advice = f"; about {self.advised_particles} particles would be quickest" * bool(
                self.advised_particles
            )
            lines.append(
                f"The log-likelihood has a deviation of {float(self.likelihood_std):.2g}{advice}"
            )
        forms = ".4g", ".4g", ".4g", ".4g", ".0f", ".3f"
        rows = [(name, *map(format, row.values(), forms)) for name, row in self.estimates().items()]
        header = "parameter", "mean", "std", "2.5%", "97.5%", "ESS", "R-hat"
        lines += table(header, rows[:MOST_LISTED], (10, 10, 10, 10, 6, 6))
        lines += [f"... and {len(rows) - MOST_LISTED:,} more"] * (len(rows) > MOST_LISTED)
        return Summary("\n".join(lines + [f"Warning: {text}" for text in self.warnings]))

    def to_frame(self, coverage: float = 0.95) -> Any:
        """`estimates`, as a pandas frame."""
        return labelled("draws").to_frame(self, coverage)

    def plot(self, coverage: float = 0.95) -> Any:
        """Each chain's trace beside a histogram, for up to 12 entries."""
        return labelled("draws").plot(self, coverage)

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, for ArviZ, which must be installed."""
        return labelled("draws").to_arviz(self, {name: self._samples[name] for name in self.r_hat})

    def __str__(self) -> str:
        return repr(self) if is_traced(self) or jnp.ndim(self.status) else str(self.summary())

    def __repr__(self) -> str:
        return (
            f"Posterior({list(self.names)}, shape={self.log_density.shape}, status={self.status})"
        )

    def _repr_html_(self) -> str:
        return Summary(self)._repr_html_()

    @property
    def family(self) -> Family | None:
        return self._likelihood.family

    @property
    def y(self) -> Data:
        return self._likelihood.y

    @property
    def covariates(self) -> Covariates:
        return self._likelihood.covariates

    @property
    def _single(self) -> "Posterior":
        if jnp.ndim(self.status):
            raise ValueError(
                "this holds a batch; pick one with jax.tree.map(lambda x: x[i], batch)"
            )
        return self

    @property
    def _of_one(self) -> Likelihood:
        if self._single.lengths:
            raise ValueError(
                "this posterior is of many sequences; run a verb on each, at its samples"
            )
        return self._likelihood

    def _spread(self, count: int) -> Params:
        """So many draws, evenly spaced through all the chains."""
        chosen = ((np.arange(count) + 0.5) * self.log_density.size / count).astype(int)
        return {
            n: x.reshape(math.prod(x.shape[:2]), *x.shape[2:])[chosen]
            for n, x in self._samples.items()
        }

    def _entries(self, arrays: Params) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, own in self._single.r_hat.items():
            array = np.asarray(arrays[name], float)
            columns = np.moveaxis(array.reshape(*array.shape[: array.ndim - own.ndim], -1), -1, 0)
            found |= dict(zip(entry_names(self, name, own.shape), columns, strict=True))
        return found


def doubts(found: Posterior) -> dict[str, Bool[Array, ""]]:
    """Written so that NaN, as of a chain that never moved, is doubtful too."""
    r_hat, ess = (
        jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(vars(found)[x]))])
        for x in ("_r_hat", "_ess")
    )
    noise = found.likelihood_std
    return {
        "r_hat": ~(r_hat < _LARGEST_R_HAT).all(),
        "ess": ~(ess > _LEAST_ESS).all(),
        "diverged": found.diverged.any(),
        "noise": jnp.array(False) if noise is None else ~(noise < _MOST_NOISE),
    }
