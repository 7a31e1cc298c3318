# For driver.launch.py's params_file. The projector's dots move with the camera, so it is off.
# An exposure offset of 1 stamps the middle of the exposure instead of its end.
/**:
  ros__parameters:
    driver:
      i_enable_ir: false
    pipeline_gen:
      i_pipeline_type: Stereo
      i_nn_type: none
      i_enable_imu: true
    left:
      i_publish_topic: true
      i_undistorted: false
      i_add_exposure_offset: true
      i_exposure_offset: 1
    right:
      i_publish_topic: true
      i_undistorted: false
      i_add_exposure_offset: true
      i_exposure_offset: 1
    imu:
      i_gyro_freq: 200
      i_batch_report_threshold: 1
