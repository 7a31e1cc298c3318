"""Measuring landmarks in images, and solving for poses and points."""
