"""The extended and unscented Kalman filters."""
