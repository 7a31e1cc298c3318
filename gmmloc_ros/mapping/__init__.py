"""Building a map."""
