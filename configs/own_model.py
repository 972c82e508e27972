"""The model of own-model.toml: an autoregression seen through Student t noise."""

import jaxfilter as jf


def build(mean: float, phi: float, step: float, noise: float, df: float) -> jf.StateSpace:
    return jf.StateSpace(
        initial=jf.dist.Normal(mean, step / (1 - phi**2) ** 0.5),
        transition=lambda x, v, t: mean + phi * (x - mean) + v,
        transition_noise=jf.dist.Normal(0.0, step),
        observation=lambda x, t: jf.dist.StudentT(df, x, noise),
    )
