"""Settings for mapping without poses."""

from gmmloc_ros.config.section import Section


class SfmSettings(Section):
    pass
