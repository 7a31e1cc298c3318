"""What the nodes publish and save, for the vehicle and for people."""
