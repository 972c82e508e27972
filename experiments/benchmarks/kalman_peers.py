"""One linear model, spelt for each library. Its parameters are diag(Q), then R."""

from typing import Any, NamedTuple

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import kalman
from dynamax.linear_gaussian_ssm import inference
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxfilter as jf


class System(NamedTuple):
    """The prior is proper, because dynamax and cuthbert have no diffuse one."""

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    P0: np.ndarray

    def traced(self) -> "System":
        return System(*map(jnp.asarray, self))

    def model(self, variances: Any) -> jf.LinearGaussian:
        return jf.LinearGaussian(
            transition=self.F,
            noise_loading=self.G,
            transition_cov=jnp.diag(variances[:-1]),
            observation=self.H,
            observation_cov=variances[-1],
            initial_cov=self.P0,
        )

    def with_jaxfilter(self, variances: jax.Array, y: jax.Array) -> jax.Array:
        return jf.log_likelihood(self.model(variances), y)

    def with_dynamax(self, variances: jax.Array, y: jax.Array) -> jax.Array:
        noise = (self.G * variances[:-1]) @ self.G.T
        params = inference.make_lgssm_params(
            initial_mean=jnp.zeros(len(self.F)),
            initial_cov=self.F @ self.P0 @ self.F.T + noise,  # its prior is on the first row
            dynamics_weights=jnp.asarray(self.F),
            dynamics_cov=noise,
            emissions_weights=jnp.asarray(self.H),
            emissions_cov=variances[-1:, None],
        )
        return inference.lgssm_filter(params, y[:, None]).marginal_loglik

    def with_cuthbert(self, variances: jax.Array, y: jax.Array) -> jax.Array:
        size, scales = len(self.F), jnp.sqrt(variances)
        noise = jnp.zeros((size, size)).at[:, : self.G.shape[1]].set(self.G * scales[:-1])
        steps = kalman.build_filter(
            jnp.zeros(size),
            jnp.linalg.cholesky(self.P0),
            lambda row: (jnp.asarray(self.F), jnp.zeros(size), noise),
            lambda row: (jnp.asarray(self.H), jnp.zeros(1), scales[-1:, None], row),
        )
        return cuthbert.filter(steps, y[:, None], steps.init_prepare()).log_normalizing_constant[-1]


class Statsmodels(MLEModel):
    """Built once for each series, outside the timing."""

    def __init__(self, system: System, y: np.ndarray) -> None:
        super().__init__(y, k_states=len(system.F), k_posdef=system.G.shape[1])
        self["transition"], self["selection"], self["design"] = system.F, system.G, system.H
        self.system, self.carried = system, system.F @ system.P0 @ system.F.T

    def update(self, params: np.ndarray, **options: Any) -> None:
        G = self.system.G
        self["state_cov"], self["obs_cov", 0, 0] = np.diag(params[:-1]), params[-1]
        self.ssm.initialize_known(np.zeros(len(G)), self.carried + (G * params[:-1]) @ G.T)


class ConcentratedLevel(MLEModel):
    """The local level with its scale concentrated out, which statsmodels' docs advise for speed."""

    start_params = (1.0,)
    param_names = ("ratio",)

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y, k_states=1, initialization="diffuse")
        for name in ("design", "transition", "selection", "obs_cov"):
            self[name, 0, 0] = 1.0
        self.ssm.filter_concentrated = True

    def transform_params(self, unconstrained: np.ndarray) -> np.ndarray:
        return np.asarray(unconstrained) ** 2

    def untransform_params(self, constrained: np.ndarray) -> np.ndarray:
        return np.asarray(constrained) ** 0.5

    def update(self, params: np.ndarray, **options: Any) -> None:
        self["state_cov", 0, 0] = super().update(params, **options)[0]
