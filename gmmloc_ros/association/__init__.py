"""Which Gaussian a pixel sees: the paper's ray casting, and projection as its baseline."""
