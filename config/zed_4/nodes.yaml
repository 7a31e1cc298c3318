# ZED cameras on zed-ros2-wrapper 4.2 to 5.0, which sends the IMU's place on /tf. Not flown.
/**:
  ros__parameters:
    ros:
      cam0_topic: /zed/zed_node/left_gray/image_rect_gray
      cam1_topic: /zed/zed_node/right_gray/image_rect_gray
      imu_topic: /zed/zed_node/imu/data
      rigid_frame: zed_imu_link
