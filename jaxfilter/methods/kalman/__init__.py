"""The Kalman filter, smoother, score and sampler."""
