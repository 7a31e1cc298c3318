"""Settings for reading recordings."""

from gmmloc_ros.config.section import Section


class InputSettings(Section):
    pass
