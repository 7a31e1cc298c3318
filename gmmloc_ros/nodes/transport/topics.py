"""The topics that join the nodes, relative to their namespace, and their qualities of service."""

from rclpy.qos import DurabilityPolicy, QoSProfile

from gmmloc_ros.config import Settings

HEARTBEAT = "internal/heartbeat"
MAP_OFFER = "internal/map_offer"
MAP_REQUESTS = "internal/map_requests"
MAP_CHUNKS = "internal/map_chunks"
RIG = "internal/rig"
RECORDED_RIG = "internal/recorded_rig"
MAP_RIG = "internal/map_rig"

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
RELIABLE = QoSProfile(depth=10)

STAGES = ("relocalizer", "seeder", "smoother")
SURVEYS = "seeder/surveys"


def requests(stage: str) -> str:
    return f"internal/{stage}/requests"


def answers(stage: str) -> str:
    return f"internal/{stage}/answers"


def cameras(settings: Settings) -> list[str]:
    """The image topics in use, the first camera's first."""
    names = [settings.ros.cam0_topic, settings.ros.cam1_topic]
    return (names[::-1] if settings.input.camera else names)[: 2 if settings.input.stereo else 1]
