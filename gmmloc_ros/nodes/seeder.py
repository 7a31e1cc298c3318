"""The seeder's node: new features in, their depths from the scan out."""

from functools import partial

from gmmloc_ros.messages import SeedRequest, Survey
from gmmloc_ros.nodes.common.stage import StageNode
from gmmloc_ros.nodes.transport.topics import SURVEYS
from gmmloc_ros.seeder.seeder import Seeder

_OTHERS = [(SURVEYS, Survey, Seeder.place)]
NODE = partial(StageNode, "seeder", Seeder, Seeder.seed, SeedRequest, queue=2, others=_OTHERS)
