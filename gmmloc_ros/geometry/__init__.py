"""Camera models, rigs and poses."""
