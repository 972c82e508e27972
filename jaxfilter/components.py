"""The parts of a series. Joined by `+`, and with white noise added, they are a family to fit."""

from jaxfilter.families.components.calendar import Holidays, Intervention, TradingDays
from jaxfilter.families.components.regression import Regression
from jaxfilter.families.components.seasonal import Seasonal
from jaxfilter.families.components.stationary import ARMA, Cycle
from jaxfilter.families.components.trend import LocalLinearTrend, Trend

__all__ = [
    "ARMA",
    "Cycle",
    "Holidays",
    "Intervention",
    "LocalLinearTrend",
    "Regression",
    "Seasonal",
    "TradingDays",
    "Trend",
]
