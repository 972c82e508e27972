"""Fitting a stochastic volatility model to prices or returns."""
