"""Kalman filters inside particles, for linear models whose noises are mixtures of normals."""
