"""Scoring forecasts from origins in the past."""
