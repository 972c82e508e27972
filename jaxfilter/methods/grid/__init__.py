"""Numerical integration over a scalar state (Kitagawa 1987)."""
