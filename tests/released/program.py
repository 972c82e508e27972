"""A small program that uses only public names. Each part returns its arrays by name."""

from pathlib import Path

import jax
import numpy as np

import jaxfilter as jf

SAVED_MONITOR = Path(__file__).parent.parent / "monitor" / "state-version-1.json"


def noise(*shape):
    return np.random.RandomState(0).normal(size=shape)  # NumPy never changes this stream


def seasonal_series():
    steps, errors, swings = noise(3, 32)
    y = steps.cumsum() + errors + np.resize([2.0, -2.0], 32) * (1 + 0.3 * swings.cumsum())
    y[[1, 6, 7]] = np.nan
    return y


def fields(prefix, result, names="mean cov log_likelihood"):
    return {f"{prefix}.{name}": getattr(result, name) for name in names.split()}


def trend_and_cycle(phi=0.6, level_var=0.5, noise_var=0.8):
    """A diffuse level and slope, and an AR(1) state, seen in two series."""
    return jf.LinearGaussian(
        transition=[[1, 1, 0], [0, 1, 0], [0, 0, phi]],
        transition_cov=[[level_var, 0, 0], [0, 0.05, 0], [0, 0, 1]],
        observation=[[1, 0, 1], [0.5, 0, -1]],
        observation_cov=[[noise_var, 0.2], [0.2, 1]],
        observation_offset=[0, 1],
        initial_cov=np.diag([0, 0, 2.0]),
        diffuse=[True, True, False],
    )


def two_series():
    y = noise(12, 2).cumsum(0)
    y[1] = y[4, 0] = y[7:9] = y[11, 1] = np.nan
    return y


def kalman():
    model, y = trend_and_cycle(), two_series()
    ahead = jf.forecast(model, y, 3)
    return {
        **fields("filter", jf.filter(model, y), "mean var log_likelihood log_likelihoods"),
        **fields("smooth", jf.smooth(model, y)),
        **fields("forecast", ahead, "mean cov"),
        "forecast.interval": ahead.interval(),
        "log_likelihood": jf.log_likelihood(model, y),
    }


def gradient():
    slope = jax.grad(lambda p: jf.log_likelihood(trend_and_cycle(*p), two_series()))
    return {"log_likelihood": jax.jit(slope)(np.array([0.6, 0.5, 0.8]))}


def stream():
    model = trend_and_cycle()
    state = jf.start(model)
    for row in two_series():
        state, estimate = jf.step(model, state, row)
    return fields("estimate", estimate) | fields("state", state, "t log_likelihood status")


def structural():
    fit = jf.fit(jf.Structural(trend=1, seasonal=2), seasonal_series())
    found = fields("fit", fit, "log_likelihood aic converged")
    for name, value in fit.params.items():
        found |= {f"params.{name}": value, f"standard_errors.{name}": fit.standard_errors[name]}
    for name, component in fit.components().items():
        found |= fields(name, component, "mean std")
    return found


def extended():
    model, y, method = jf.examples.nonlinear_growth(), 3 + 2 * noise(8), jf.Extended()
    y[3] = np.nan
    filtered, smoothed = jf.filter(model, y, method), jf.smooth(model, y, method)
    return fields("filter", filtered) | fields("smooth", smoothed)


def grid():
    model, y = jf.examples.stochastic_volatility(0.9, 0.5, 1.2), noise(8)
    y[3] = np.nan
    return fields("smooth", jf.smooth(model, y, jf.Grid(80, (-8.0, 8.0))))


def adaptive():
    y = noise(30, 2)
    y[1:] += 0.5 * y[:-1]
    y[12, 0] = y[20] = np.nan
    paths = jf.adaptive.varma(y, 1, forgetting=0.98)
    regression = jf.adaptive.least_squares(y[1:, 0], y[:-1])
    found = fields("varma", paths, "ar ar_errors intercept noise_cov")
    found |= fields("least_squares", regression, "coefficients errors noise_var")
    return {name: path[-2:] for name, path in found.items()}


READINGS = "alarm change_index change_probability outlier_probability level level_std"


def monitor():
    y = noise(60) + 8 * (np.arange(60) >= 48)
    y[20], y[35] = np.nan, 12
    return fields("run", jf.monitor.run(y), READINGS)


def saved_monitor():
    """It was saved two rows into a step of 5."""
    state, readings = jf.load_monitor(SAVED_MONITOR), []
    for value in 5 + noise(12):
        state, reading = jf.monitor.step(state, value)
        readings.append(fields("step", reading, READINGS))
    return {name: [reading[name] for reading in readings] for name in readings[0]}


PARTS = {
    part.__name__: part
    for part in (
        kalman,
        gradient,
        stream,
        structural,
        extended,
        grid,
        adaptive,
        monitor,
        saved_monitor,
    )
}
