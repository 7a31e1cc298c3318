# For rs_launch.py's config_file, which takes plain names.
# The emitter's dots move with the camera, so it must be off.
depth_module.emitter_enabled: 0
depth_module.infra_profile: "848,480,30"
enable_infra1: true
enable_infra2: true
enable_color: false
enable_depth: false
enable_gyro: true
enable_accel: true
gyro_fps: 200
unite_imu_method: 2
