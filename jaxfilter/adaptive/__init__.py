"""Coefficients that update as rows arrive, and forecasts from data with a ragged edge."""

from jaxfilter.adaptive.edge import ragged_edge
from jaxfilter.adaptive.estimation import (
    least_squares,
    start_least_squares,
    start_varma,
    step,
    varma,
)

__all__ = ["least_squares", "ragged_edge", "start_least_squares", "start_varma", "step", "varma"]
