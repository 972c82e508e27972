"""Running any method on a model that the config names."""
