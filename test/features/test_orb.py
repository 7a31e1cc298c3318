import numpy as np

import gmmloc_ros
from gmmloc_ros.features.orb import Orb


def test_a_blank_image_has_no_features():
    assert Orb(100).extract(np.zeros((120, 160), np.uint8)).descriptors.shape == (0, 256)


def test_a_real_desk_is_mapped_and_found_again_by_orb(shared, tmp_path):
    settings = gmmloc_ros.load_settings(variant="ORB-Loc")
    built = gmmloc_ros.build_map(shared / "data/handheld/desk_map", tmp_path, settings=settings)
    assert built.features.extractor == "orb"
    assert built.held_out.localized >= 7 and built.held_out.median_m < 0.03
