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
    return SimulatedRecording(room, FACING_FLIGHT, duration_s=10.0, rate_hz=4.0)


@pytest.fixture(scope="module")
def keyframes(flight):
    """Exact measurements. Every state is off, and knows nothing of the biases."""
    camera, samples, made = flight.rig.cameras[0], ImuBuffer(0.06), []
    for sample in flight.imu_samples():
        samples.add(sample)
    stamps, each, noise = flight.stamps_ns.tolist(), np.arange(len(WALL)), flight.rig.imu_noise
    for previous, stamp in zip([stamps[0] - 10**7, *stamps], stamps, strict=False):
        pose = flight.pose(stamp)
        pixels = camera.project(transform(invert(pose @ camera.body_from_camera), WALL))
        whitening = isotropic(len(WALL), 0.05)
        seen = Observations(0 * each, 0 * each, each, pixels, whitening).take(~TEMPORAL)
        made.append(
            Keyframe(
                epoch=0,
                stamp_ns=stamp,
                previous_stamp_ns=previous,
                map_from_body=retract(pose, np.full(6, 0.002 * (stamp != stamps[0]))),
                velocity=true_velocity(flight, stamp) + 0.1,
                bias=np.zeros(6),
                calibration=np.zeros(24),
                visual_pose=pose,
                visual_information=linearize(Optics.of([camera]), pose[None], WALL, seen, 9)[0][0],
                imu=samples.between(previous, stamp),
                imu_noise=np.array([noise.gyro_noise, noise.accel_noise]),
                cameras=0 * each,
                pixels=pixels,
                whitening=whitening,
                points=WALL + TEMPORAL[:, None] * [0.03, 0, 0],
                temporal_ids=np.where(TEMPORAL, each, -1),
            )
        )
    return made


def true_velocity(flight, stamp_ns):
    return (flight.pose(stamp_ns + 10**6) - flight.pose(stamp_ns - 10**6))[:3, 3] / 2e-3


def smooth(flight, keyframes, /, **settings):
    named = {f"smoother.{name}": value for name, value in settings.items()}
    smoother = Smoother(Map(None, None), flight.rig, load_settings(None, named))
    return [smoother.smooth(keyframe) for keyframe in keyframes]


def errors_m(flight, stamps_ns, poses):
    return np.array(
        [separation(p, flight.pose(t))[0] for t, p in zip(stamps_ns, poses, strict=True)]
    )


@pytest.mark.parametrize("factors", ["pose_prior", "visual", "bundle"])
def test_the_window_corrects_the_states_and_learns_the_biases_from_nothing(
    flight, keyframes, factors
):
    results = smooth(flight, keyframes, factors=factors)
    last = results[-1]
    assert results[0] is None and len(last.poses) == 15
    assert errors_m(flight, last.stamps_ns, last.poses).max() < 0.001
    if factors != "bundle":
        assert np.abs(last.velocity - true_velocity(flight, last.stamp_ns)).max() < 0.01
        assert np.abs(last.bias - TRUE_BIAS)[3:].max() < 0.001


def test_a_short_window_forgets_nothing_that_a_long_one_knows(flight, keyframes):
    short, whole = (smooth(flight, keyframes, keyframes=size)[-1] for size in (3, len(keyframes)))
    assert np.abs(short.bias - whole.bias).max() < 2e-4
    assert np.abs(short.velocity - whole.velocity).max() < 2e-4


def test_hindsight_removes_much_of_the_poses_noise(flight, keyframes):
    random, sigmas = np.random.default_rng(0), np.repeat([0.002, 0.01], 3)
    noisy = [
        replace(
            keyframe,
            visual_pose=retract(keyframe.visual_pose, random.normal(0, sigmas)),
            visual_information=np.diag(sigmas**-2.0),
        )
        for keyframe in keyframes
    ]
    full = smooth(flight, noisy)[14:]
    oldest = errors_m(
        flight, [each.stamps_ns[0] for each in full], [each.poses[0] for each in full]
    )
    newest = errors_m(flight, [each.stamp_ns for each in full], [each.poses[-1] for each in full])
    assert oldest.mean() < 0.75 * newest.mean()


def test_one_wrong_pose_prior_is_outvoted(flight, keyframes):
    last = keyframes[-1]
    wrong = replace(
        last,
        visual_pose=retract(last.visual_pose, np.r_[0, 0, 0, 0.3, 0, 0]),
        visual_information=np.eye(6) / 0.01**2,
    )
    result = smooth(flight, [*keyframes[:-1], wrong])[-1]
    assert separation(result.poses[-1], last.visual_pose)[0] < 0.015


def test_a_singular_pose_prior_leaves_the_pose_to_the_imu(flight, keyframes):
    blind = replace(keyframes[-1], visual_information=np.zeros((6, 6)))
    result = smooth(flight, [*keyframes[:-1], blind])[-1]
    assert separation(result.poses[-1], blind.visual_pose)[0] < 0.003


def test_a_missing_keyframe_or_a_new_epoch_starts_a_new_window(flight, keyframes):
    sent = [*keyframes[:3], *keyframes[4:6], replace(keyframes[6], epoch=1)]
    answered = [result is not None for result in smooth(flight, sent)]
    assert answered == [False, True, True, False, True, False]
