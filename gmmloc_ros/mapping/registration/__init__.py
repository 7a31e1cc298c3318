"""Placing a visual structure in a scan's frame."""
