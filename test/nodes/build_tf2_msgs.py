"""Give the ROS wheels a real `/tf`: compile `tf2_msgs/TFMessage` into this virtual environment.

The wheels lack tf2_msgs but have the generators. This needs CMake, a C++ compiler and Python's
headers. It does nothing where tf2_msgs can be imported, or rclpy cannot.
"""

import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

MESSAGE = "geometry_msgs/TransformStamped[] transforms\n"

MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>The message type of /tf, for tests.</description>
  <maintainer email="nobody@example.org">gmmloc_ros</maintainer>
  <license>Apache-2.0</license>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""

PROJECT = """cmake_minimum_required(VERSION 3.21)
project(tf2_msgs C CXX)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)

# The wheels name the Python and NumPy headers of the machine that built them.
get_directory_property(imported IMPORTED_TARGETS)
list(FILTER imported INCLUDE REGEX "__rosidl_generator_py$")
set_target_properties(${imported} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")

rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
ament_package()
"""


def build(folder):
    (folder / "msg").mkdir()
    (folder / "msg/TFMessage.msg").write_text(MESSAGE)
    (folder / "package.xml").write_text(MANIFEST)
    (folder / "CMakeLists.txt").write_text(PROJECT)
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
            sys.exit(f"{done.stdout}{done.stderr}\ntf2_msgs could not be built")


if __name__ == "__main__" and find_spec("rclpy") and not find_spec("tf2_msgs"):
    if sys.prefix == sys.base_prefix:
        sys.exit("tf2_msgs is only built into a virtual environment")
    with tempfile.TemporaryDirectory() as scratch:
        build(Path(scratch))
