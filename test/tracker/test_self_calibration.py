"""The rig that flies is the simulator's. The one that the tracker is told of is wrong."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.geometry.poses import exp_rotation, make_pose, separation
from gmmloc_ros.messages import Frame, ImuSample


def misstated(rig, focal=0.0, centre_px=0.0, k1=0.0, mount_deg=0.0, clock_ms=0.0):
    camera = rig.cameras[0]
    fx, fy, cx, cy = camera.intrinsics
    turn = exp_rotation(np.radians(mount_deg) * np.array([0.6, 0.0, 0.8]))
    camera = replace(
        camera,
        intrinsics=(fx * (1 + focal), fy * (1 + focal), cx + centre_px, cy - centre_px),
        distortion=(camera.distortion[0] + k1, *camera.distortion[1:]),
        body_from_camera=make_pose(turn, np.zeros(3)) @ camera.body_from_camera,
    )
    return replace(rig, cameras=(camera,), time_shift_ns=round(clock_ms * 1e6))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_factory_calibration_is_corrected_in_flight(fly, events, flight, sign):
    run = fly(events, rig=misstated(flight.rig, *sign * np.array([0.02, 3.0, 0.01, 2.0, -20.0])))
    found, true = run.pipeline.tracker.refinement.rig, flight.rig.cameras[0]
    assert run.posed[run.during(0.5)].all() and np.nanmean(run.errors_m) < 0.02
    assert (run.sigmas_off[run.posed] < 3).mean() >= 0.95 and run.estimates[-1].inertial
    assert found.cameras[0].intrinsics == pytest.approx(true.intrinsics, abs=0.4)
    assert separation(found.cameras[0].body_from_camera, true.body_from_camera)[1] < np.radians(0.4)
    assert abs(found.time_shift_ns) < 3e6


@pytest.mark.parametrize("sign", [1, -1])
def test_the_first_pose_through_a_wrong_lens_is_already_close(fly, events, flight, sign):
    first = next(event for event in events if isinstance(event, Frame))
    run = fly([first], rig=misstated(flight.rig, *sign * np.array([0.025, 3.0, 0.01])))
    assert run.errors_m[0] < 0.02 and run.sigmas_off[0] < 3


def test_a_right_calibration_stays_as_it_is(fly, events, flight):
    found = fly(events).pipeline.tracker.refinement.rig
    assert found.cameras[0].intrinsics == pytest.approx(flight.rig.cameras[0].intrinsics, abs=0.01)
    assert (
        separation(found.cameras[0].body_from_camera, flight.rig.cameras[0].body_from_camera)[0]
        < 2e-4
    )
    assert (
        abs(found.readout_s) < 1e-4
        and found.imu_noise.gyro_noise < 1.3 * flight.rig.imu_noise.gyro_noise
    )


def test_a_setting_turns_it_off(fly, events, flight):
    given = misstated(flight.rig, focal=0.004, clock_ms=3.0)
    found = fly(events[:400], rig=given, calibration__enabled=False).pipeline.tracker.refinement
    assert not found.offsets.any() and found.rig.to_dict() == given.to_dict()


def test_a_rolling_shutters_readout_is_found(fly, flight):
    readout_ns, bands, recording = 24_000_000, 8, replace(flight, duration_s=2.5, rate_hz=10.0)

    def rolled(stamp_ns):
        moments = stamp_ns + ((np.arange(bands) + 0.5) / bands - 0.5) * readout_ns
        images = [recording.frame(round(moment)).images[0] for moment in moments]
        strips = [np.split(image, bands)[band] for band, image in enumerate(images)]
        return Frame(stamp_ns, (np.concatenate(strips),))

    run = fly([e if isinstance(e, ImuSample) else rolled(e.stamp_ns) for e in recording.events()])
    assert run.posed.all() and run.errors_m[run.during(1)].max() < 0.01
    assert run.pipeline.tracker.refinement.rig.readout_s == pytest.approx(0.024, abs=0.003)


def test_a_drifting_clock_is_followed(fly, events, flight):
    def late(event):
        lag_ns = round(1e-3 * (event.stamp_ns - events[0].stamp_ns))
        return (
            replace(event, stamp_ns=event.stamp_ns + lag_ns)
            if isinstance(event, ImuSample)
            else event
        )

    found = fly(list(map(late, events))).pipeline.tracker.refinement
    assert 2e6 < found.rig.time_shift_ns < 6e6 and found.offsets[1] > 0


def test_a_shaking_imu_is_trusted_less_and_still_used(fly, events, flight):
    random = np.random.default_rng(0)

    def shaken(sample):
        gyro, accel = random.normal(0, [[0.08], [1.5]], (2, 3))
        return ImuSample(sample.stamp_ns, sample.gyro + gyro, sample.accel + accel)

    run = fly([shaken(event) if isinstance(event, ImuSample) else event for event in events])
    noise, given = run.pipeline.tracker.refinement.imu_noise, flight.rig.imu_noise
    assert run.posed.all() and run.worst_m < 0.02
    assert np.mean([estimate.inertial for estimate in run.estimates]) > 0.9
    assert noise.gyro_noise > 2.5 * given.gyro_noise and noise.accel_noise > 2.5 * given.accel_noise
