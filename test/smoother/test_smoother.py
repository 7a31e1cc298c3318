from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.estimation.reprojection import Observations, Optics, isotropic, linearize
from gmmloc_ros.geometry.poses import invert, retract, separation, transform
from gmmloc_ros.io.settings import load_settings
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Keyframe
from gmmloc_ros.simulation.flight import FACING_FLIGHT
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.smoother.smoother import Smoother
from gmmloc_ros.tracker.imu_buffer import ImuBuffer

TRUE_BIAS = np.array([0.05, -0.08, 0.06, 0.003, -0.02, 0.01])
WALL = np.array([[2.5, y, z] for y in np.linspace(-0.7, 0.7, 6) for z in np.linspace(0.5, 1.5, 6)])
TEMPORAL = np.arange(len(WALL)) % 3 == 0


@pytest.fixture(scope="module")
def flight(room):
    return SimulatedRecording(room, FACING_FLIGHT, duration_s=5.0, rate_hz=4.0)


@pytest.fixture(scope="module")
def keyframes(flight):
    """Exact measurements. The newest state is off, and the temporal landmarks are 3 cm too deep."""
    camera, samples, made = flight.rig.cameras[0], ImuBuffer(0.06), []
    for sample in flight.imu_samples():
        samples.add(sample)
    stamps, each = flight.stamps_ns.tolist(), np.arange(len(WALL))
    for previous, stamp in zip([stamps[0] - 10**7, *stamps], stamps, strict=False):
        pose = flight.pose(stamp)
        pixels = camera.project(transform(invert(pose @ camera.body_from_camera), WALL))
        whitening = isotropic(len(WALL), 0.05) * ~TEMPORAL[:, None, None]
        seen = Observations(0 * each, 0 * each, each, pixels, whitening)
        velocity = (flight.pose(stamp + 10**6) - flight.pose(stamp - 10**6))[:3, 3] / 2e-3
        off = 0.0 if stamp == stamps[0] else 1.0
        made.append(
            Keyframe(
                epoch=0,
                stamp_ns=stamp,
                previous_stamp_ns=previous,
                map_from_body=retract(pose, off * np.full(6, 0.002)),
                velocity=velocity + off * 0.1,
                bias=TRUE_BIAS + off * 0.01,
                visual_pose=pose,
                visual_information=linearize(Optics.of([camera]), pose[None], WALL, seen, 9)[0][0],
                imu=samples.between(previous, stamp),
                cameras=0 * each,
                pixels=pixels,
                whitening=whitening,
                points=WALL + TEMPORAL[:, None] * [0.03, 0, 0],
                temporal_ids=np.where(TEMPORAL, each, -1),
                planes=np.zeros((len(WALL), 4)),
            )
        )
    return made


def smooth(flight, keyframes, factors="pose_prior"):
    settings = load_settings(None, {"smoother.factors": factors})
    smoother = Smoother(Map(None, None), flight.rig, settings)
    return [smoother.smooth(keyframe) for keyframe in keyframes]


@pytest.mark.parametrize("factors", ["pose_prior", "visual", "bundle"])
def test_the_window_corrects_the_state_and_the_temporal_landmarks(flight, keyframes, factors):
    results = smooth(flight, keyframes, factors)
    last, given = results[-1], keyframes[-1]
    assert results[0] is None
    assert separation(last.map_from_body, flight.pose(last.stamp_ns))[0] < 0.001
    assert len(last.temporal_ids) == TEMPORAL.sum()
    assert np.abs(last.points - WALL[last.temporal_ids]).max() < 0.004
    if factors != "bundle":
        assert np.abs(last.velocity - (given.velocity - 0.1)).max() < 0.01
        assert np.abs(last.bias - TRUE_BIAS)[3:].max() < 0.002


def test_one_wrong_pose_prior_is_outvoted(flight, keyframes):
    last = keyframes[-1]
    wrong = replace(
        last,
        visual_pose=retract(last.visual_pose, np.r_[0, 0, 0, 0.3, 0, 0]),
        visual_information=np.eye(6) / 0.01**2,
    )
    result = smooth(flight, [*keyframes[:-1], wrong])[-1]
    assert separation(result.map_from_body, last.visual_pose)[0] < 0.015


def test_a_singular_pose_prior_leaves_the_pose_to_the_imu(flight, keyframes):
    blind = replace(keyframes[-1], visual_information=np.zeros((6, 6)))
    result = smooth(flight, [*keyframes[:-1], blind])[-1]
    assert separation(result.map_from_body, blind.visual_pose)[0] < 0.003


def test_a_missing_keyframe_or_a_new_epoch_starts_a_new_window(flight, keyframes):
    sent = [*keyframes[:3], *keyframes[4:6], replace(keyframes[6], epoch=1)]
    answered = [result is not None for result in smooth(flight, sent)]
    assert answered == [False, True, True, False, True, False]
