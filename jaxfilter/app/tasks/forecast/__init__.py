"""Filling and forecasting several related series with a VARMA model."""
