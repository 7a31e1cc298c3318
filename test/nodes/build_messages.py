"""Compile the two message types that the ROS wheels lack into this virtual environment.

The wheels have the generators. This needs CMake, a C++ compiler and Python's headers. It does
nothing where the messages can be imported, or where rclpy is missing or comes from a distribution.
"""

import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from string import Template

VEHICLE_ODOMETRY = """uint64 timestamp
uint64 timestamp_sample
uint8 pose_frame
float32[3] position
float32[4] q
uint8 velocity_frame
float32[3] velocity
float32[3] angular_velocity
float32[3] position_variance
float32[3] orientation_variance
float32[3] velocity_variance
uint8 reset_counter
int8 quality
"""
PACKAGES = {
    "tf2_msgs": {"msg/TFMessage.msg": "geometry_msgs/TransformStamped[] transforms\n"},
    "px4_msgs": {"msg/VehicleOdometry.msg": VEHICLE_ODOMETRY},
}

MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>$package</name>
  <version>0.0.0</version>
  <description>Message types for tests.</description>
  <maintainer email="nobody@example.org">gmmloc_ros</maintainer>
  <license>Apache-2.0</license>
  <depend>$needs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""

PROJECT = """cmake_minimum_required(VERSION 3.21)
project($package C CXX)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package($needs REQUIRED)

# The wheels name the Python and NumPy headers of the machine that built them.
get_directory_property(imported IMPORTED_TARGETS)
list(FILTER imported INCLUDE REGEX "__rosidl_generator_py$")
set_target_properties(${imported} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")

rosidl_generate_interfaces($package $files DEPENDENCIES $needs)
ament_package()
"""


def build(folder, package, files, needs="geometry_msgs"):
    texts = {"package.xml": MANIFEST, "CMakeLists.txt": PROJECT}
    words = {"package": package, "files": " ".join(files), "needs": needs}
    for name, text in (texts | files).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(Template(text).safe_substitute(words))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "AMENT_PREFIX_PATH": sys.prefix}
    options = [
        f"-DCMAKE_INSTALL_PREFIX={sys.prefix}",
        f"-DCMAKE_PREFIX_PATH={sys.prefix}",
        f"-DPython3_EXECUTABLE={sys.executable}",
        "-DBUILD_TESTING=OFF",
    ]
    for command in (
        ["cmake", "-S", ".", "-B", "build", *options],
        ["cmake", "--build", "build", "--parallel", "2"],
        ["cmake", "--install", "build"],
    ):
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}\n{package} could not be built")


if __name__ == "__main__" and find_spec("ros_wheels_bootstrapper"):
    if sys.prefix == sys.base_prefix:
        sys.exit("the messages are only built into a virtual environment")
    for package, files in PACKAGES.items():
        if not find_spec(package):
            with tempfile.TemporaryDirectory() as scratch:
                build(Path(scratch), package, files)
