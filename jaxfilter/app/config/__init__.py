"""Configs: the keys that all tasks share, and reading and writing them as TOML."""
