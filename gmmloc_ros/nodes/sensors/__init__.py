"""Images, IMU samples and their calibration, on their way into the tracker."""
