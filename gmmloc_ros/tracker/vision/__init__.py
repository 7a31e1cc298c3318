"""Finding prior and temporal landmarks in an image."""
