"""Starting the odometry from one camera and an IMU, at rest or in motion."""
