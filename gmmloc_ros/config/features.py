"""Settings of feature extraction."""

from gmmloc_ros.config.section import Section


class FeatureSettings(Section):
    pass
