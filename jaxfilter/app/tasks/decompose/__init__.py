"""Splitting series into trend, season and other components, and forecasting them."""
