"""Removing a periodic background by minimum ABIC (Higuchi 1991)."""

from jaxfilter.background.channels import beat_period, remove_all, split_record
from jaxfilter.background.removal import remove
from jaxfilter.background.simulation import simulate, simulate_record
from jaxfilter.background.variance import changing_variance

__all__ = [
    "beat_period",
    "changing_variance",
    "remove",
    "remove_all",
    "simulate",
    "simulate_record",
    "split_record",
]
