"""States and forecasts that carry the uncertainty of the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxfilter import runs, verbs
from jaxfilter.backend.programs import compiled
from jaxfilter.core import weighted
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Result, Save
from jaxfilter.core.status import first_among
from jaxfilter.core.types import Key
from jaxfilter.families.family import Params
from jaxfilter.gaussian import mixtures
from jaxfilter.inference.likelihood import Likelihood
from jaxfilter.methods.kalman import lean
from jaxfilter.methods.particle.method import Particle

_AT_ONCE = 20
# A forecast that is not Gaussian stands for itself by these quantiles.
_LEVELS = tuple((np.arange(200) + 0.5) / 200)


@compiled()
def paths(
    likelihood: Likelihood, params: Params, method: Method, key: PRNGKeyArray
) -> tuple[Any, Array]:
    method = replace(method, smoother="gibbs") if isinstance(method, Particle) else lean(method)

    def one(params: Params, key: PRNGKeyArray) -> tuple[Any, Array]:
        found, status = runs.sampled(likelihood.model(params), likelihood.y, 1, method, key)
        return jax.tree.map(lambda x: x[0], found), status

    found, statuses = _for_each(one, params, key)
    return found, first_among(statuses)


@compiled(settings=2)
def forecast(
    steps: int,
    levels: tuple[float, ...],
    likelihood: Likelihood,
    params: Params,
    method: Method,
    key: Key,
) -> Result:
    def one(params: Params, key: Key) -> Result:
        own = () if method.gaussian or not levels else _LEVELS
        return verbs.forecast(
            likelihood.model(params), likelihood.y, steps, lean(method), key=key, quantiles=own
        )

    each = _for_each(one, params, key)
    weights = jnp.full(len(each.mean), 1 / len(each.mean), each.mean.dtype)

    def mixed(row: Any) -> dict[str, Any]:
        means, covs, points = row
        if points is None:
            return save.fields(*mixtures.summary(means, covs, weights, levels))
        points = points.swapaxes(1, 2).reshape(-1, means.shape[1])
        found = weighted.quantiles(points, jnp.ones(len(points), points.dtype), levels)
        return save.fields(*mixtures.merge(means, covs, weights), found)

    save = Save("cov", levels)
    fields = lax.map(
        mixed, jax.tree.map(lambda x: x.swapaxes(0, 1), (each.mean, each.cov, each.quantiles))
    )
    return save.result(fields, each.log_likelihood.mean(), first_among(each.status), gaussian=False)


def _for_each(function: Any, params: Params, key: Key) -> Any:
    """In batches of one size, which compile once."""
    count = len(jax.tree.leaves(params)[0])
    size = min(count, _AT_ONCE)
    places = np.minimum(np.arange(count + -count % size), count - 1)
    rows = (
        jax.tree.map(lambda x: x[places], params),
        None if key is None else jax.random.split(key, len(places)),
    )
    return jax.tree.map(
        lambda x: x[:count], lax.map(lambda row: function(*row), rows, batch_size=size)
    )
