"""Many series or replications at once."""
