"""Seasonal ARIMA models."""
