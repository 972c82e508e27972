"""Forecasting each series with the models that `jf.auto` combines."""
