"""Scoring a run against ground truth."""
