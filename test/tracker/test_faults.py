"""No fault may crash the tracker or give a wrong pose, and poses resume within half a second."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError
from gmmloc_ros.features.load import make_describer
from gmmloc_ros.geometry.poses import exp_rotation
from gmmloc_ros.mapping.visual import build_structure
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.messages import Frame, ImuSample, Reason, State
from gmmloc_ros.simulation.files import mapping_recording
from gmmloc_ros.simulation.flight import FACING_FLIGHT, Flight
from gmmloc_ros.simulation.recording import START_NS, SimulatedRecording
from gmmloc_ros.simulation.room import Room, make_room
from gmmloc_ros.tracker import estimator

RIGHT_M = 0.02


def seconds(event):
    return (event.stamp_ns - START_NS) / 1e9


def changed(events, kind, change, start_s=-1.0, end_s=np.inf):
    """Apply `change` to the events of one kind in an interval; None removes an event."""
    hit = [isinstance(e, kind) and start_s <= seconds(e) < end_s for e in events]
    result = [change(e) if is_hit else e for e, is_hit in zip(events, hit, strict=True)]
    return [event for event in result if event is not None]


@pytest.mark.parametrize("level", [0, 255])
def test_blank_images_get_no_pose_and_the_next_view_does(fly, events, flight, level):
    def blank(frame):
        return Frame(frame.stamp_ns, (np.full_like(frame.images[0], level),))

    run = fly(changed(events, Frame, blank, 1.5, 3.5))
    assert (run.posed == ~run.during(1.5, 3.5)).all()
    assert run.worst_m < RIGHT_M
    states = np.array([estimate.state.value for estimate in run.estimates])
    assert set(states[run.during(1.5, 1.9)]) == {State.COASTING.value}
    assert set(states[run.during(2.0, 3.5)]) == {State.LOST.value}
    health = np.array([estimate.health.value for estimate in run.estimates])
    assert ((health == "dead_reckoning") == run.during(1.5, 3.5)).all()
    assert run.odometry_errors(flight.pose)[1].max() < 0.03


@pytest.mark.parametrize("variant", ["V+I+L", "V"])
def test_a_frozen_camera_gets_no_pose(fly, events, variant):
    last = next(event for event in events if isinstance(event, Frame) and seconds(event) > 1.44)
    frozen = changed(events, Frame, lambda frame: Frame(frame.stamp_ns, last.images), 1.5, 3.5)
    run = fly(frozen, variant=variant)
    assert (run.posed == ~run.during(1.5, 3.5)).all() and run.worst_m < RIGHT_M
    assert {estimate.reason for estimate in run.estimates} == {None, Reason.REPEATED_IMAGE}
    assert not run.pipeline.tracker.imu_disagrees


def test_a_short_blackout_is_bridged_without_losing_the_track(fly, events):
    run = fly(changed(events, Frame, lambda f: Frame(f.stamp_ns, (0 * f.images[0],)), 2.0, 2.3))
    assert run.posed[run.during(2.3)].all() and run.worst_m < RIGHT_M
    assert run.pipeline.tracker.epoch == 0


@pytest.mark.parametrize("heading_deg", [25, 170])
def test_a_kidnapped_camera_is_found_again(fly, events, flight, decoded, heading_deg):
    elsewhere = replace(flight, flight=Flight(seed=4, heading_deg=heading_deg), start_s=2.0)
    elsewhere = replace(elsewhere, duration_s=2.0)
    before = [event for event in events if seconds(event) < 1.98]

    def truth(stamp_ns):
        return (flight if stamp_ns < START_NS + 1.98e9 else elsewhere).pose(stamp_ns)

    run = fly(before + decoded(elsewhere), truth=truth)
    assert run.posed[run.during(2.5)].all() and run.worst_m < RIGHT_M
    positions = np.array([estimate.odometry.odom_from_body[:3, 3] for estimate in run.estimates])
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() < 0.15  # it flies at 1 m/s


def test_holes_nans_repeats_and_disorder_in_the_imu_cost_no_pose(fly, events):
    events = changed(events, ImuSample, lambda _: None, 1.0, 1.4)
    events = changed(events, ImuSample, lambda s: replace(s, gyro=s.gyro * np.nan), 2.0, 2.03)
    events = changed(events, ImuSample, lambda s: replace(s, accel=s.accel + np.inf), 2.5, 2.52)
    shuffled = []
    for event in events:
        late = isinstance(event, ImuSample) and seconds(event) > 3 and len(shuffled) % 7 == 0
        shuffled.insert(len(shuffled) - 2 * late, event)
        if late:
            shuffled.append(event)
    run = fly(shuffled)
    assert run.posed.all() and run.worst_m < RIGHT_M
    assert run.pipeline.tracker.dropped_imu > 20
    assert run.estimates[-1].inertial


def test_a_spike_in_the_imu_costs_no_pose(fly, events):
    def spike(sample):
        return ImuSample(sample.stamp_ns, sample.gyro + 20, sample.accel + 150)

    run = fly(changed(events, ImuSample, spike, 2.01, 2.02))
    assert run.posed.all() and run.worst_m < RIGHT_M
    assert run.estimates[-1].inertial


def test_vision_goes_on_when_the_imu_stops(fly, events, caplog):
    run = fly(changed(events, ImuSample, lambda _: None, 2.0))
    assert run.posed.all() and run.worst_m < RIGHT_M
    assert run.estimates[30].inertial and not run.estimates[-1].inertial
    assert run.pipeline.tracker.propagate() is None and "missing or late" in caplog.text


TURN = exp_rotation(np.array([0.0, 0.0, np.pi / 2]))
WRONG_IMUS = {
    "degrees": lambda s: replace(s, gyro=np.degrees(s.gyro)),
    "g": lambda s: replace(s, accel=s.accel / 9.81),
    "turned": lambda s: ImuSample(s.stamp_ns, TURN @ s.gyro, TURN @ s.accel),
}


@pytest.mark.parametrize("fault", WRONG_IMUS)
def test_an_imu_that_keeps_disagreeing_is_named_and_left_out(fly, events, caplog, fault):
    run = fly(changed(events, ImuSample, WRONG_IMUS[fault]))
    assert run.posed.all() and run.worst_m < RIGHT_M
    assert run.pipeline.tracker.imu_disagrees and not run.estimates[-1].inertial
    assert caplog.text.count("keeps disagreeing") == 1


@pytest.mark.parametrize("shift_ms", [-150, 150])
def test_a_calibrated_time_shift_is_applied(fly, flight, decoded, shift_ms):
    rig = replace(flight.rig, time_shift_ns=shift_ms * 10**6)
    shifted = replace(flight, rig=rig, duration_s=3.0)
    run = fly(decoded(shifted), rig=rig)
    assert run.posed.all() and run.worst_m < RIGHT_M
    last = run.estimates[-1]
    later = flight.pose(last.stamp_ns + 10**6)[:3, 3] - flight.pose(last.stamp_ns - 10**6)[:3, 3]
    assert last.inertial and np.linalg.norm(last.motion.velocity - later / 2e-3) < 0.02


def test_an_old_image_is_ignored_and_a_jump_back_starts_afresh(fly, events):
    start = [event for event in events if seconds(event) < 1.5]
    last = next(event for event in reversed(start) if isinstance(event, Frame))
    first = next(event for event in start if isinstance(event, Frame))
    run = fly([*start, first, last, *start])
    assert np.flatnonzero(~run.posed).tolist() == [30, 31, 32] and run.worst_m < RIGHT_M
    assert run.pipeline.tracker.epoch == 1 and run.estimates[-1].inertial


def test_a_large_moving_object_does_not_drag_the_pose(fly, room, decoded):
    recording = SimulatedRecording(room.with_moving_object(), FACING_FLIGHT, duration_s=5.0)
    run = fly(decoded(recording), truth=recording.pose)
    assert run.posed.mean() > 0.95 and run.worst_m < RIGHT_M


def test_landmarks_on_an_object_that_starts_to_creep_cannot_outvote_the_map(fly, room, decoded):
    class Creeping(Room):
        def boxes_at(self, time_s):
            board = np.array([[1.1, -1.9, 0.95], [1.15, 1.9, 2.4]])
            return np.array([*self.boxes, board + np.r_[0, 0.04 * max(time_s - 2.5, 0), 0]])

    recording = SimulatedRecording(room, FACING_FLIGHT, duration_s=5.0)
    hidden = replace(recording, room=Creeping(**vars(room.with_moving_object())))
    clear = [
        event for event in decoded(replace(recording, duration_s=0.5)) if seconds(event) < 0.48
    ]
    events = clear + [event for event in decoded(hidden) if seconds(event) >= 0.48]
    run = fly(
        events,
        truth=recording.pose,
        temporal__enough_coverage=1.0,
        temporal__tracked=200,
        tracker__matches=30,
    )
    assert len(run.estimates[48].temporal_pixels) > len(run.estimates[48].prior_pixels) > 10
    assert run.posed.all() and run.worst_m < RIGHT_M


def test_walls_that_look_alike_give_no_wrong_pose(fly, decoded):
    room, settings = make_room(twin_walls=True), Settings()
    describer = make_describer(settings.features, 1)
    frames = mapping_recording(room).posed_frames()
    twins = Map(describer.spec, build_structure(frames, describer, settings))
    for heading_deg in (0, 180):
        recording = SimulatedRecording(room, Flight(heading_deg=heading_deg), duration_s=3.0)
        run = fly(decoded(recording), map=twins, truth=recording.pose)
        assert run.posed[-10:].all() and run.worst_m < RIGHT_M
        for stamp_ns in recording.stamps_ns[:12:3].tolist():
            motion = run.pipeline.relocalize(recording.frame(stamp_ns)).estimate.motion
            truth = recording.pose(stamp_ns)
            assert motion is None or np.abs(motion.map_from_body - truth).max() < RIGHT_M


def test_an_image_of_another_size_is_refused_by_name(fly):
    with pytest.raises(InputError, match="is 64x48, but its calibration is for 480x320"):
        fly([Frame(START_NS, (np.zeros((48, 64), np.uint8),))])


def test_a_covariance_that_breaks_down_is_replaced_from_a_fix(fly, events, monkeypatch, caplog):
    fuse = estimator.fuse

    def failing(state, views, rig, stamp_ns, *rest):
        if stamp_ns == START_NS + 10**9 and not caplog.text:
            raise np.linalg.LinAlgError
        return fuse(state, views, rig, stamp_ns, *rest)

    monkeypatch.setattr(estimator, "fuse", failing)
    run = fly([event for event in events if seconds(event) < 2])
    assert run.posed.all() and run.worst_m < RIGHT_M
    assert "starts again" in caplog.text


@pytest.mark.parametrize("row", [0, 7, 20, 60])
def test_a_covariance_of_nan_gives_no_pose_from_it(fly, events, row, monkeypatch, caplog):
    predicted = estimator.predicted

    def spoilt(state, transition):
        state = predicted(state, transition)
        if transition.body.stamp_ns > START_NS + 10**9 and not caplog.text:
            state.covariance[row] = state.covariance[:, row] = np.nan
        return state

    monkeypatch.setattr(estimator, "predicted", spoilt)
    run = fly([event for event in events if seconds(event) < 1.5])
    assert "starts again" in caplog.text and run.posed[-1] and run.worst_m < RIGHT_M
    assert np.isfinite(run.sigmas_off[run.posed]).all()
