"""Instant localization: a pose for each image."""
