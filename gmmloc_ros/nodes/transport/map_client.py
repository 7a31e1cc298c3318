"""A stage's side of the map server."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError, MapError, OutputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.memory import release_start_up_memory
from gmmloc_ros.nodes.common.base import WARN, BaseNode, Problem
from gmmloc_ros.nodes.transport import codec, topics
from gmmloc_ros.nodes.transport.map_transfer import Chunk, ChunkRequest, Download, Offer

_RETRY_S = 0.5


class MapClient:
    """Maps the server's own files where it can see them, and otherwise has them sent.

    It keeps its map when the server goes, and calls `on_map` again only for a different one.
    """

    def __init__(self, node: BaseNode, on_map: Callable[[], None]) -> None:
        self.map: Map | None = None
        self.checksum = self.source = ""
        self._node, self._on_map = node, on_map
        self._download: Download | None = None
        self._asked = 0.0
        self._requests = node.create_publisher(PointCloud2, topics.MAP_REQUESTS, topics.RELIABLE)
        self._chunks: Any = None
        self._retry = node.every(_RETRY_S, self._ask_again)
        self._retry.cancel()
        if node.settings.ros.use_map:
            node.listen(String, topics.MAP_OFFER, self._on_offer, topics.LATCHED)

    def problems(self) -> list[Problem]:
        if self._download is not None:
            return [(WARN, "receiving the map")]
        is_waiting = self.map is None and self._node.settings.ros.use_map
        return [(WARN, "waiting for the map_server node")] if is_waiting else []

    def warm_up(self, make: Callable[[Map, Rig, Settings], Any]) -> None:
        """Load a stage's compiled code now, since the rig may only come with the first images."""
        if self.map is not None and self.map.structure.cameras:
            self._node.get_logger().info("loading compiled code; the first time takes a minute")
            make(self.map, Rig(self.map.structure.cameras[:1]), self._node.settings).warm_up()
            release_start_up_memory()

    def close(self) -> None:
        if self._download is not None:
            self._download.discard()
            self._download = None
            self._retry.cancel()
            self._node.destroy_subscription(self._chunks)

    def _on_offer(self, message: String) -> None:
        offer = Offer.from_text(message.data, self._node.settings.ros.max_map_gb * 1e9)
        if self._download is not None and self._download.offer.checksum == offer.checksum:
            return
        self.close()
        if offer.checksum == self.checksum:
            return
        for source, folder in (("shared", Path(offer.path)), ("cached", offer.copy_path())):
            try:
                loaded = offer.open(folder)
            except (MapError, OSError):
                continue
            self._adopt(loaded, offer, source)
            return
        self._start(offer)

    def _start(self, offer: Offer) -> None:
        try:
            self._download = Download(offer)
        except OSError as error:
            raise OutputError(f"cannot keep a copy of the map: {error}") from error
        self._chunks = self._node.listen(
            PointCloud2, topics.MAP_CHUNKS, self._on_chunk, topics.RELIABLE
        )
        self._retry.reset()

    def _ask_again(self) -> None:
        if time.monotonic() - self._asked > _RETRY_S:
            self._ask()

    def _ask(self) -> None:
        if self._download is not None:
            self._asked = time.monotonic()
            request = ChunkRequest(self._download.wanted)
            self._requests.publish(codec.encode(request, self._download.offer.checksum))

    def _on_chunk(self, cloud: PointCloud2) -> None:
        download = self._download
        if download is None or cloud.header.frame_id != download.offer.checksum:
            return
        try:
            taken = download.add(codec.decode(Chunk, cloud))
        except OSError as error:
            raise OutputError(f"cannot keep a copy of the map: {error}") from error
        if download.complete:
            self._finish(download)
        elif taken:
            self._ask()

    def _finish(self, download: Download) -> None:
        try:
            loaded = download.finish()
        except MapError as error:
            self._download = Download(download.offer)
            raise InputError(f"the map arrived damaged, and is asked for again: {error}") from error
        self.close()
        self._adopt(loaded, download.offer, "transferred")

    def _adopt(self, loaded: Map, offer: Offer, source: str) -> None:
        self.map, self.checksum, self.source = loaded, offer.checksum, source
        self._node.get_logger().info(f"using the map {offer.path} ({source})")
        self._on_map()
