"""The monitor task."""
