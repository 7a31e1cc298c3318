from dataclasses import replace

import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.mapping.extension import extend_structure, first_structure
from gmmloc_ros.mapping.visual import build_structure
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.maps.storage_layout import check_layout
from gmmloc_ros.messages import Frame

SETTINGS = Settings()


@pytest.fixture(scope="module")
def old(facing, describer):
    return build_structure(facing.posed_frames(), describer, SETTINGS)


def extended(structure, frames, describer):
    new = extend_structure(structure, frames, describer, SETTINGS)
    check_layout(Map(describer.spec, new))
    return new


def rows_of(points):
    return {tuple(point) for point in points.tolist()}


def test_a_flight_that_saw_nothing_new_adds_next_to_nothing(old, facing, describer):
    new = extended(old, facing.posed_frames(), describer)
    assert len(new.landmark_points) < 1.1 * len(old.landmark_points)
    assert new.landmark_misses.mean() < 0.05


def test_a_changed_wall_is_learnt_and_in_time_forgotten_and_the_size_levels_off(
    old, room, facing, describer
):
    papers = room.papers.copy()
    papers[0, :2] = room.papers[0, 1::-1]
    frames = replace(facing, room=replace(room, papers=papers)).posed_frames()
    maps = [old]
    for _ in range(SETTINGS.mapping.retire_after):
        maps.append(extended(maps[-1], frames, describer))
    sizes = [len(structure.landmark_points) for structure in maps]
    assert sizes[1] > 1.2 * sizes[0] and sizes[2] - sizes[1] < 0.2 * (sizes[1] - sizes[0])
    assert (maps[2].landmark_points[: sizes[0]] == old.landmark_points).all()
    on_wall = abs(old.landmark_points[:, 0] - room.boxes[0, 1, 0]) < 0.02
    remaining = rows_of(maps[-1].landmark_points)
    assert len(rows_of(old.landmark_points[on_wall]) & remaining) < 0.3 * on_wall.sum()
    assert len(rows_of(old.landmark_points[~on_wall]) & remaining) > 0.8 * (~on_wall).sum()


def test_corners_that_look_different_become_new_appearances_of_old_points(old, facing, describer):
    def negative(frame):
        images = tuple(255 - image for image in frame.decode().images)
        return replace(frame, decode=lambda: Frame(frame.stamp_ns, images))

    new = extended(old, map(negative, facing.posed_frames()), describer)
    added = new.landmark_points[len(old.landmark_points) :]
    assert len(rows_of(added) & rows_of(old.landmark_points)) > 0.3 * len(added) > 100


def test_a_flight_gives_a_scan_its_first_landmarks_and_its_error(facing, simulated_map, describer):
    frames = [replace(frame, sigma_m=0.007) for frame in facing.posed_frames()]
    structure = first_structure(load_map(simulated_map).mixture, frames, describer, SETTINGS)
    assert len(structure.landmark_points) > 500
    assert structure.position_sigma_m == pytest.approx(0.007)
