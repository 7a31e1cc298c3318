from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import MapError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.mapping.metric import fit_inertial
from gmmloc_ros.simulation.flight import AT_REST, MAPPING_FLIGHT
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.sensors import make_rig

MODEL_FROM_ROOM = make_pose(exp_rotation(np.array([1.0, -2.0, 0.5])), np.array([3.0, 1.0, 2.0]))
METRES_PER_UNIT = 7.0


def fit(room, change=list, flight=MAPPING_FLIGHT, time_shift_ns=0, has_scale=False):
    """Fit to true camera poses with a millimetre of noise, in another frame and scale."""
    rig = replace(make_rig(), time_shift_ns=time_shift_ns)
    recording = SimulatedRecording(room, flight, rig, duration_s=16, rate_hz=3)
    poses = np.array([recording.pose(stamp) for stamp in recording.stamps_ns])
    poses = MODEL_FROM_ROOM @ poses @ rig.cameras[0].body_from_camera
    poses[:, :3, 3] += np.random.default_rng(0).normal(0, 0.001, (len(poses), 3))
    poses[:, :3, 3] /= 1 if has_scale else METRES_PER_UNIT
    samples = change(list(recording.imu_samples()))
    return fit_inertial(recording.stamps_ns, poses, samples, rig, has_scale, Settings())


def damage(samples):
    samples[100] = replace(samples[100], accel=np.full(3, np.nan))
    return samples[1300:] + samples[:1200] + samples[:50]


@pytest.mark.parametrize("options", [{}, {"time_shift_ns": 150_000_000}, {"change": damage}])
def test_scale_and_gravity_are_found_despite_biases(room, options):
    found = fit(room, **options)
    assert found.scale == pytest.approx(METRES_PER_UNIT, rel=0.02)
    assert found.scale_sigma < Settings().sfm.max_scale_sigma
    assert np.degrees(np.arccos(found.up @ MODEL_FROM_ROOM[:3, 2])) < 0.3


def test_a_known_scale_is_kept(room):
    found = fit(room, has_scale=True)
    assert found.scale == 1
    assert np.degrees(np.arccos(found.up @ MODEL_FROM_ROOM[:3, 2])) < 0.3


def test_without_acceleration_the_scale_is_known_to_be_unknown(room):
    assert fit(room, flight=AT_REST).scale_sigma > Settings().sfm.max_scale_sigma


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda samples: [replace(s, gyro=s.gyro * 57.3) for s in samples], "gyroscope"),
        (lambda samples: [replace(s, accel=s.accel / 9.81) for s in samples], "of gravity"),
        (lambda samples: samples[:200], "covers too little"),
    ],
)
def test_an_imu_that_does_not_fit_is_refused_with_the_cause(room, change, message):
    with pytest.raises(MapError, match=message):
        fit(room, change)
