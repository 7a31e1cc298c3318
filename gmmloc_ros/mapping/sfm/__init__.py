"""Poses for a recording that has none, by structure from motion."""
