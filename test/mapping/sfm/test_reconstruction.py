from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gmmloc_ros.config import Settings
from gmmloc_ros.config.features import FeatureSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.features.load import make_describer
from gmmloc_ros.mapping.sfm.reconstruction import reconstruct
from gmmloc_ros.simulation.files import mapping_recording
from gmmloc_ros.simulation.flight import AT_REST
from gmmloc_ros.simulation.room import make_room
from gmmloc_ros.simulation.sensors import make_rig


@pytest.fixture(scope="module")
def describer():
    return make_describer(FeatureSettings(max_keypoints=500), 1)


def compare(found, recording):
    """The cameras' RMS error in metres after a similarity, and its scale and tilt in degrees."""
    mount = recording.rig.cameras[0].body_from_camera
    ours = np.array([frame.map_from_body @ mount for frame in found.frames])
    true = np.array([recording.pose(frame.stamp_ns) @ mount for frame in found.frames])
    turn = Rotation.from_matrix(true[:, :3, :3] @ ours[:, :3, :3].transpose(0, 2, 1)).mean()
    ours, true = (poses[:, :3, 3] - poses[:, :3, 3].mean(axis=0) for poses in (ours, true))
    scale = np.linalg.norm(true) / np.linalg.norm(ours)
    error = np.linalg.norm(scale * turn.apply(ours) - true) / len(true) ** 0.5
    return error, scale, np.degrees(np.arccos(turn.as_matrix()[2, 2]))


@pytest.mark.parametrize(("stereo", "model"), [(True, "radtan"), (False, "equidistant")])
def test_a_flight_is_recovered_in_metres_and_upright(room, describer, stereo, model, capfd):
    recording = replace(mapping_recording(room), rig=make_rig(stereo, model))
    found = reconstruct(recording, describer, Settings())
    error, scale, tilt = compare(found, recording)
    assert found.has_scale and found.has_gravity
    assert len(found.frames) > 0.9 * recording.frame_count
    assert error < 0.02
    assert scale == pytest.approx(1, abs=0.01 if stereo else 0.03)
    assert tilt < 0.5
    assert capfd.readouterr().err == ""


def test_one_camera_alone_gives_the_shape_but_claims_no_scale(room, describer):
    recording = replace(mapping_recording(room), rig=make_rig(), has_imu=False, duration_s=4)
    found = reconstruct(recording, describer, Settings())
    assert not found.has_scale and not found.has_gravity
    assert compare(found, recording)[0] < 0.02


def test_two_walls_that_look_alike_do_not_fold_the_map(describer):
    recording = replace(mapping_recording(make_room(twin_walls=True)), rig=make_rig())
    found = reconstruct(recording, describer, Settings())
    assert len(found.frames) > 0.9 * recording.frame_count
    assert compare(found, recording)[0] < 0.05


def test_a_camera_at_rest_is_refused(room, describer):
    recording = replace(mapping_recording(room), flight=AT_REST, duration_s=4)
    with pytest.raises(MapError, match="hardly moves"):
        reconstruct(recording, describer, Settings())


def test_swapped_cameras_are_refused(room, describer):
    class Swapped(type(mapping_recording(room))):
        def frame(self, stamp_ns):
            frame = super().frame(stamp_ns)
            return replace(frame, images=frame.images[::-1])

    with pytest.raises(MapError, match="stereo pairs agree with the calibration"):
        reconstruct(
            Swapped(room, rig=make_rig(True), duration_s=2, rate_hz=3), describer, Settings()
        )
