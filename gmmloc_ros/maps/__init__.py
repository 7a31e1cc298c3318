"""The hybrid map and its storage."""
