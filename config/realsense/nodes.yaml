# RealSense D435i and D455, by their infrared pair. Not flown.
# The names are those of realsense-ros 4.55.1.
/**:
  ros__parameters:
    ros:
      cam0_topic: /camera/camera/infra1/image_rect_raw
      cam1_topic: /camera/camera/infra2/image_rect_raw
      imu_topic: /camera/camera/imu
