"""Estimators whose coefficients are updated row by row."""
