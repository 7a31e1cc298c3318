"""The node that checks the map, serves it to the stages and shows it to RViz."""

from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseArray
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

from gmmloc_ros.errors import InputError
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.nodes.common.base import BaseNode, Peers, Problem
from gmmloc_ros.nodes.common.parameters import optional_path
from gmmloc_ros.nodes.outputs.local_origin import LocalOrigin, local_frame
from gmmloc_ros.nodes.outputs.map_display import (
    gaussians_message,
    keyframes_message,
    landmarks_message,
)
from gmmloc_ros.nodes.outputs.transforms import publish_static
from gmmloc_ros.nodes.transport import codec, topics
from gmmloc_ros.nodes.transport.channel import rig_text
from gmmloc_ros.nodes.transport.map_transfer import ChunkRequest, Offer

_LOOK_S = 0.5


class MapServerNode(BaseNode):
    """Also watches the tracker, which watches the rest."""

    def __init__(self) -> None:
        super().__init__("map_server", ("map",))
        path = optional_path(self.arguments.map)
        if path is None:
            raise InputError("the parameter 'map' must name a map")
        map, ros = load_map(path), self.settings.ros
        self._offer = Offer.of(path)
        self._latch(topics.MAP_OFFER, String(data=self._offer.to_text()))
        self._latch(topics.MAP_RIG, String(data="" if map.rig is None else rig_text(map.rig)))
        origin = LocalOrigin.of(map, ros.map_frame)
        publish_static(self, ros.map_frame, local_frame(ros.map_frame), origin.position)
        self._show(PointCloud2, "map/landmarks", lambda: landmarks_message(map.structure, origin))
        self._show(PoseArray, "map/keyframes", lambda: keyframes_message(map.structure, origin))
        gaussians = partial(gaussians_message, map.mixture, origin, ros.ellipsoids)
        self._show(MarkerArray, "map/gaussians", gaussians)
        self._chunks = self.create_publisher(PointCloud2, topics.MAP_CHUNKS, topics.RELIABLE)
        self.listen(PointCloud2, topics.MAP_REQUESTS, self._on_request, topics.RELIABLE)
        self._peers = Peers(self, ("tracker",))

    def problems(self) -> list[Problem]:
        return self._peers.problems()

    def values(self) -> dict[str, Any]:
        return {"map": self._offer.path, "checksum": self._offer.checksum, **self.counts}

    def _latch(self, topic: str, message: Any) -> None:
        self.create_publisher(type(message), topic, topics.LATCHED).publish(message)

    def _show(self, kind: type, topic: str, draw: Callable[[], Any]) -> None:
        """Latch a display once somebody subscribes, which on a drone may be never."""
        publisher: Any = self.create_publisher(kind, topic, topics.LATCHED)

        def publish_if_wanted() -> None:
            if publisher.get_subscription_count():
                timer.cancel()
                publisher.publish(draw())

        timer = self.every(_LOOK_S, publish_if_wanted)

    def _on_request(self, cloud: PointCloud2) -> None:
        if cloud.header.frame_id != self._offer.checksum:
            raise InputError("it asks for another map")
        chunk = self._offer.read_chunk(codec.decode(ChunkRequest, cloud).index)
        self._chunks.publish(codec.encode(chunk, self._offer.checksum))
        self.counts["chunks sent"] += 1


NODE = MapServerNode
