"""The background task."""
