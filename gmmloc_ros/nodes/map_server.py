"""The node that checks the map, serves it to the stages and shows it to RViz."""

from typing import Any

from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from gmmloc_ros.errors import InputError
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.nodes.common.base import BaseNode, Peers, Problem
from gmmloc_ros.nodes.common.parameters import optional_path
from gmmloc_ros.nodes.outputs.map_display import (
    ellipsoids_message,
    keyframes_message,
    landmarks_message,
)
from gmmloc_ros.nodes.transport import codec, topics
from gmmloc_ros.nodes.transport.channel import rig_text
from gmmloc_ros.nodes.transport.map_transfer import ChunkRequest, Offer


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
        self._latch("map/landmarks", landmarks_message(map.structure, ros.map_frame))
        self._latch("map/keyframes", keyframes_message(map.structure, ros.map_frame))
        self._latch("map/gaussians", ellipsoids_message(map.mixture, ros.map_frame, ros.ellipsoids))
        self._chunks = self.create_publisher(PointCloud2, topics.MAP_CHUNKS, topics.RELIABLE)
        self.listen(PointCloud2, topics.MAP_REQUESTS, self._on_request, topics.RELIABLE)
        self._peers = Peers(self, ("tracker",))

    def problems(self) -> list[Problem]:
        return self._peers.problems()

    def values(self) -> dict[str, Any]:
        return {"map": self._offer.path, "checksum": self._offer.checksum, **self.counts}

    def _latch(self, topic: str, message: Any) -> None:
        self.create_publisher(type(message), topic, topics.LATCHED).publish(message)

    def _on_request(self, cloud: PointCloud2) -> None:
        if cloud.header.frame_id != self._offer.checksum:
            raise InputError("it asks for another map")
        chunk = self._offer.read_chunk(codec.decode(ChunkRequest, cloud).index)
        self._chunks.publish(codec.encode(chunk, self._offer.checksum))
        self.counts["chunks sent"] += 1


NODE = MapServerNode
