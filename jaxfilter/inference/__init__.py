"""Maximum likelihood: optimisation, standard errors, diagnostics and choice of order."""
