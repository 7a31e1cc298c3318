"""Settings of the ROS nodes."""

import math

from pydantic import Field, field_validator

from gmmloc_ros.config.section import Section, retired


class RosSettings(Section):
    cam0_topic: str = "/cam0/image_raw"
    """Images of camera 0, raw or compressed, as the tracker hears them."""
    cam1_topic: str = "/cam1/image_raw"
    """Images of camera 1, if there is one."""
    imu_topic: str = "/imu0"
    """IMU samples. Where it is silent, `gyro/sample` and `accel/sample` beside it serve."""
    rigid_frame: str = ""
    """A frame that is fixed to its parent, although its driver sends it on /tf."""
    mount: str = ""
    """The first camera in the vehicle's frame: 'x y z roll pitch yaw', in metres and degrees."""
    mavros: bool = False
    """`odometry` goes to MAVROS: check the frames' names, and wait for the vehicle's frame."""
    px4: bool = False
    """Publish `px4_msgs/VehicleOdometry` too, once the vehicle's frame is known."""
    use_map: bool = True
    """Wait for the map server. Without a map the tracker runs alone, and gives only odometry."""
    map_frame: str = Field("map", min_length=1)
    """Name of the map's frame."""
    odom_frame: str = Field("odom", min_length=1)
    """Name of the continuous frame."""
    base_frame: str = Field("base_link", min_length=1)
    """Name of the vehicle's frame."""
    publish_map_to_odom: bool = True
    """Publish the TF edge from the map's frame to the continuous one."""
    publish_odom_to_base: bool = True
    """Publish the TF edge from the continuous frame to the vehicle's."""
    external_odometry: bool = False
    """Another node publishes odom to base_link in TF: publish neither that edge nor `odometry`."""
    odometry_rate_hz: float = Field(60.0, gt=0, le=1000)
    """Rate of `odometry` and TF while the IMU is in use."""
    odometry_ease_s: float = Field(0.1, gt=0)
    """Time constant with which `odometry` takes up a small correction of the position."""
    jump_m: float = retired(0.05)
    jump_deg: float = retired(2.0)
    wait_s: float = Field(0.04, ge=0)
    """Longest that an image waits for its stereo partner and for the IMU to reach its stamp."""
    backlog: int = Field(2, ge=1, le=64)
    """Images that may queue for the tracker. Beyond it work is shed, and at last old images."""
    shed: bool = True
    """When images queue, leave out displays, queries, landmarks and the second camera, in turn."""
    silence_s: float = Field(2.0, gt=0)
    """Time without a message after which a topic or a node is reported."""
    max_clock_offset_s: float = Field(1.0, gt=0)
    """Sensors whose stamps differ by more are reported as being on different clocks."""
    hint_radius_m: float = Field(2.5, gt=0)
    """Least radius searched around an initial pose, which RViz puts on the floor."""
    path_poses: int = Field(1000, ge=1)
    """Most poses in `path`."""
    path_spacing_m: float = Field(0.1, ge=0)
    """Distance between the poses of `path`."""
    ellipsoids: int = Field(4000, ge=0)
    """Most Gaussians shown in RViz, the largest first."""
    max_map_gb: float = Field(8.0, gt=0)
    """Largest map that is accepted from a map server on another host."""

    @field_validator("mount")
    @classmethod
    def _six_numbers(cls, text: str) -> str:
        numbers = [float(word) for word in text.split()]
        if text and not (len(numbers) == 6 and all(map(math.isfinite, numbers))):
            raise ValueError("it takes six numbers: 'x y z roll pitch yaw'")
        return text
