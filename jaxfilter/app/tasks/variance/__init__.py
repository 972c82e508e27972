"""The variance task."""
