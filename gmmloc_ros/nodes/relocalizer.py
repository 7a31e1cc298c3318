"""The relocalizer's node: frames in, fixes out."""

from functools import partial

from gmmloc_ros.messages import Query
from gmmloc_ros.nodes.common.stage import StageNode
from gmmloc_ros.relocalizer.relocalizer import Relocalizer

NODE = partial(StageNode, "relocalizer", Relocalizer, Relocalizer.relocalize, Query, queue=1)
