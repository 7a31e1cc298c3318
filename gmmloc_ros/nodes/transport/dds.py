"""Environment variables that set up DDS."""

import os
from pathlib import Path

_PROFILE_VARIABLES = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"


def large_buffers() -> dict[str, str]:
    """Our Fast DDS profile, unless the user has one. The default has no room for two images."""
    if any(name in os.environ for name in (*_PROFILE_VARIABLES, "FASTDDS_BUILTIN_TRANSPORTS")):
        return {}
    is_old = os.environ.get("ROS_DISTRO") in ("humble", "iron", "jazzy")
    return {_PROFILE_VARIABLES[is_old]: str(Path(__file__).parents[1] / "fastdds.xml")}


def confined(domain: int) -> dict[str, str]:
    """The variables that keep DDS on this machine, and away from any robot's domain."""
    return {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_LOCALHOST_ONLY": "1",
        "ROS_STATIC_PEERS": "",
        "ROS_DOMAIN_ID": str(domain),
    }
