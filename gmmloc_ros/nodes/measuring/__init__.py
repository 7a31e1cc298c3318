"""What the nodes' benchmark is made of."""
