"""A COLMAP model as the input of mapping."""
