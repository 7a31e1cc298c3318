"""Images and IMU samples, from folders and bags."""
