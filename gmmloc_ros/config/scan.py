"""Settings of the geometric structure and its use."""

from gmmloc_ros.config.section import Section


class ScanSettings(Section):
    pass


class SeederSettings(Section):
    pass
