"""Visual-inertial localization in a map of landmarks and Gaussians."""
