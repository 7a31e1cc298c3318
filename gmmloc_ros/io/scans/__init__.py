"""Point clouds and mixtures."""
