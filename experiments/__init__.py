"""Reproductions of published results, and benchmarks. Run them from the checkout."""
