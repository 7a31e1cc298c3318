"""Recordings, calibrations, scans and trajectories."""
