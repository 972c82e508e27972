"""Monte Carlo studies that compare methods on data simulated from a model."""
