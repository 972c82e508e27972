"""The Kalman recursions, written once for every method that needs them. See docs/kalman.md."""
