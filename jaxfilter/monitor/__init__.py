"""An online monitor that tells changes from outliers (Daumer, Falk and Beyer 1996)."""

from jaxfilter.monitor.daumer import Daumer
from jaxfilter.monitor.running import run, start, step

__all__ = ["Daumer", "run", "start", "step"]
