"""The seeder's node: new features in, their depths from the scan out."""

from functools import partial

from gmmloc_ros.messages import SeedRequest
from gmmloc_ros.nodes.common.stage import StageNode
from gmmloc_ros.seeder.seeder import Seeder

NODE = partial(StageNode, "seeder", Seeder, Seeder.seed, SeedRequest, queue=2)
