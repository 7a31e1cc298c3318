"""From a laser scan to the Gaussian mixture."""
