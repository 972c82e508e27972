"""The classes that a saved file may name. Loading makes no other, and calls no constructor.

A name and the fields of its class are part of the format. A class may move; a field that is added
needs a default, and any other change a migration.
"""

import importlib

_BY_MODULE = {
    "inference.result": "Fit",
    "streaming": "Stream",
    "core.covariates": "Covariates",
    "core.diagonal": "Diagonal",
    "core.labels": "Labels",
    "forecasting.automatic": "AutoFit",
    "forecasting.candidates": "Settings",
    "forecasting.combining": "Weighing",
    "forecasting.panel": "PanelFit",
    "labelled.panels": "Roles",
    "families.additive": "ComponentSum",
    "families.arima.family": "ARIMA",
    "families.factor.family": "DynamicFactor",
    "families.lds.family": "LDS",
    "families.glm": "DynamicGLM",
    "families.structural": "Structural",
    "families.varma.family": "VARMA",
    "families.components.calendar": "Holidays Intervention TradingDays",
    "families.components.regression": "Regression",
    "families.components.seasonal": "Seasonal",
    "families.components.stationary": "ARMA Cycle",
    "families.components.trend": "LocalLinearTrend Trend",
    "models.linear": "LinearGaussian",
    "models.non_gaussian": "LinearNonGaussian",
    "dist.mixture": "Mixture",
    "dist.univariate": "Cauchy dist.Laplace Normal Pearson StudentT",
    "methods.kalman": "Kalman",
    "methods.laplace.method": "Laplace",
    "methods.linearised.method": "Approximation Extended Unscented",
    "methods.regimes.forward_backward": "ForwardBackward Histories",
    "methods.regimes.collapsing": "IMM Kim RegimeMixture",
    "methods.rao_blackwell.switching": "RegimeParticle SwitchingParticles",
    "models.regimes.autoregression": "Lags",
    "models.regimes.switching": "Switching",
    "families.markov_switching": "MarkovSwitching",
    "gaussian.step": "Gaussian",
    "methods.particle.method": "Particle",
    "methods.ensemble.method": "Ensemble Members",
    "methods.ensemble.localization": "GaspariCohn",
    "methods.rao_blackwell.method": "RaoBlackwell _KalmanCloud",
    "methods.grid.method": "Grid",
    "methods.grid.kernel": "Cells",
    "methods.grid.recursion": "GridDensity",
    "methods.trellis.method": "Trellis _Survivors",
    "methods.trellis.column": "Column",
    "methods.trellis.points": "Points",
    "gaussian.filtering": "Augmentation Augmented",
    "gaussian.information": "Information",
    "gaussian.passes": "Covariance",
    "smc.feynman_kac": "Cloud",
    "smc.weights": "Weights",
    "adaptive.estimation": "AdaptiveState",
    "recursive.coefficients": "Coefficients",
    "recursive.filled": "Simultaneous Triangular _Filled",
    "recursive.least_squares": "Factored",
    "recursive.prediction_error": "PredictionError _Lags _Predictor",
    "recursive.varma": "Adaptation Scaling",
}
_MODULES = {name: module for module, names in _BY_MODULE.items() for name in names.split()}
_NAMES = {(f"jaxfilter.{x}", name.rpartition(".")[2]): name for name, x in _MODULES.items()}


def kind_named(name: str) -> type:
    if name not in _MODULES:
        raise ValueError(f"it names the unknown class {name!r}")
    module = importlib.import_module(f"jaxfilter.{_MODULES[name]}")
    kind: type = getattr(module, name.rpartition(".")[2])
    return kind


def name_of(kind: type) -> str | None:
    return _NAMES.get((kind.__module__, kind.__name__))
