"""The paper's experiment, and the figures of speed, scale and endurance."""
