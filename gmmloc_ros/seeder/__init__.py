"""Depth for new features, from the Gaussian mixture."""
