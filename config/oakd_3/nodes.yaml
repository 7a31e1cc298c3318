# OAK-D models that have an IMU. Not flown.
# The names are those of depthai-ros 3.
/**:
  ros__parameters:
    ros:
      cam0_topic: /oak/left/image_raw
      cam1_topic: /oak/right/image_raw
      imu_topic: /oak/imu/data
