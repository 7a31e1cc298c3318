"""Finding the map: queries to the relocalizer, and what is done with its fixes."""
