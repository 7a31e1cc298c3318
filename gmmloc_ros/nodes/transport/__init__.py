"""How the map and the stages' messages travel between nodes."""
