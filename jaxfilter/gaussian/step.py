"""One step of the Kalman filter from a proper Gaussian, for methods that change its input."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core import loops
from jaxfilter.core.types import Observation
from jaxfilter.gaussian import recursions
from jaxfilter.gaussian.filtering import Filtered
from jaxfilter.gaussian.information import Innovations
from jaxfilter.gaussian.system import Steps, System, observe


class Gaussian(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]


def laid_out(system: System, y: Observation) -> Steps:
    return loops.at_step(observe(system, y[None], ~jnp.isnan(y[None])).prepared(), 0)


def predict(step: Steps, state: Gaussian) -> Gaussian:
    (mean,) = recursions.predict_means(step, (state.mean[:, None],))
    return Gaussian(mean[:, 0], recursions.predict(step, state.cov))


def update(step: Steps, predicted: Gaussian) -> tuple[Gaussian, Filtered]:
    cov, gains = recursions.update(step, predicted.cov)
    (mean,), (errors,) = recursions.update_means(step, gains, (predicted.mean[:, None],))
    precisions = jnp.where(step.observed & (gains.precision == 0), jnp.nan, gains.precision)
    innovations = Innovations.plain(errors, precisions)
    return Gaussian(mean[:, 0], cov), Filtered(innovations, jnp.zeros(len(precisions), bool), None)
