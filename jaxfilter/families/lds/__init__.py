"""Linear dynamical systems with every matrix free."""
