"""The Kalman filter. Its state is immutable: each step takes one and returns the next."""
