"""The smoother's node: keyframes in, the window's newest state out."""

from functools import partial

from gmmloc_ros.messages import Keyframe
from gmmloc_ros.nodes.common.stage import StageNode
from gmmloc_ros.smoother.smoother import Smoother

NODE = partial(StageNode, "smoother", Smoother, Smoother.smooth, Keyframe, queue=15)
