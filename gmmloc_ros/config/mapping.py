"""Settings of the visual structure."""

from gmmloc_ros.config.section import Section


class MappingSettings(Section):
    pass
