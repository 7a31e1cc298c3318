"""Finding an image in the map."""
