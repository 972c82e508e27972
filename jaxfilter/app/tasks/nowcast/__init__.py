"""The nowcast task."""
