"""Models, and families of models up to their parameters."""
