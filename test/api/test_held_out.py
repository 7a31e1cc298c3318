from dataclasses import replace

import numpy as np

import gmmloc_ros
from gmmloc_ros.api.held_out import HeldOutImages
from gmmloc_ros.config import Settings
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.progress import silent
from gmmloc_ros.simulation.files import mapping_recording


def test_a_build_reports_the_images_that_it_left_out(simulated_map):
    info = gmmloc_ros.map_info(simulated_map)
    assert info.held_out.localized == info.held_out.images == 8 and info.held_out.median_m < 0.01
    assert "8 of 8 left-out images localized" in info.lines()[-1]


def test_a_map_that_cannot_find_them_is_called_weak(room, simulated_map, caplog):
    loaded, trial = load_map(simulated_map), HeldOutImages(Settings())
    list(trial.watch(mapping_recording(room).posed_frames()))
    shuffled = np.random.default_rng(0).permutation(loaded.structure.patch_images)
    broken = replace(loaded, structure=replace(loaded.structure, patch_images=shuffled))
    assert trial.localize(broken, True, silent).localized == 0
    assert "the map is weak" in caplog.text
