"""Models up to their parameters, and the constraints on those."""
