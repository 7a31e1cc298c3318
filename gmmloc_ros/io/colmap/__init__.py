"""Reading and writing COLMAP's models."""
