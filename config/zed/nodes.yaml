# ZED 2, 2i, Mini and X. Not flown.
# The names are those of zed-ros2-wrapper 5.1 to 5.4.
/**:
  ros__parameters:
    ros:
      cam0_topic: /zed/zed_node/left/gray/rect/image
      cam1_topic: /zed/zed_node/right/gray/rect/image
      imu_topic: /zed/zed_node/imu/data
