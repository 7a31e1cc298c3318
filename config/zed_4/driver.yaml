# For zed_camera.launch.py's ros_params_override_path.
/**:
  ros__parameters:
    general:
      pub_resolution: CUSTOM
      pub_downscale_factor: 2.0
      pub_frame_rate: 30.0
    sensors:
      sensors_pub_rate: 200.0
    depth:
      depth_mode: NONE
    pos_tracking:
      pos_tracking_enabled: false
