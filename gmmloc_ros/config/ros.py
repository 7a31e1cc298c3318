"""Settings of the ROS nodes."""

from gmmloc_ros.config.section import Section


class RosSettings(Section):
    pass
