"""From corners and their matches to landmarks."""
