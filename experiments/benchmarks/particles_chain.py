"""A PMMH chain by the peer `particles`, in its own environment. The argument is a JSON job."""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models


class Volatility(state_space_models.StochVol):
    """In unbounded parameters, which suit a random walk, as jaxfilter's do."""

    def __init__(self, logit: float, log_precision: float, mu: float) -> None:
        super().__init__(mu=mu, rho=np.tanh(logit / 2), sigma=np.exp(-log_precision / 2))


job = json.loads(sys.argv[1])
np.random.seed(job["seed"])
prior = distributions.StructDist(
    {
        "logit": distributions.LogitD(distributions.Beta(20.0, 1.5)),
        "log_precision": distributions.LogD(distributions.Gamma(2.5, 0.025)),
        "mu": distributions.Normal(0.0, 10**0.5),
    }
)
start = np.zeros(1, prior.dtype)
start["logit"], start["log_precision"], start["mu"] = 2 * np.arctanh(0.95), np.log(25), np.log(0.49)


def sampler(steps: int) -> mcmc.PMMH:
    options = {"ssm_cls": Volatility, "prior": prior, "data": job["y"], "Nx": job["n"]}
    return mcmc.PMMH(niter=steps, theta0=start, rw_cov=0.04 * np.eye(3), **options)


sampler(2).run()  # compiles its resampling
chain, begun = sampler(job["steps"]), time.perf_counter()
chain.run()
seconds, theta = time.perf_counter() - begun, chain.chain.theta
values = np.tanh(theta["logit"] / 2), np.exp(-theta["log_precision"] / 2), np.exp(theta["mu"] / 2)
named = dict(zip(("phi", "sigma", "beta"), map(list, values), strict=True))
print(json.dumps(named | {"seconds": seconds}))
