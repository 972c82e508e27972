"""Fits and states as files."""
