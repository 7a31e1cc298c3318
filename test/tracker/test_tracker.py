from collections import deque
from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.config.variants import VARIANTS
from gmmloc_ros.features.load import make_describer
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.mapping.extension import extend_structure
from gmmloc_ros.mapping.visual import build_structure
from gmmloc_ros.messages import Frame, Health, State
from gmmloc_ros.relocalizer.relocalizer import Relocalizer
from gmmloc_ros.seeder.seeder import Seeder
from gmmloc_ros.simulation.files import mapping_recording
from gmmloc_ros.simulation.flight import AT_REST
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.sensors import make_rig
from gmmloc_ros.tracker.tracker import Tracker


@pytest.fixture(scope="module")
def partial_map(room, room_map, flight):
    """The whole scan, but landmarks only where the flight starts."""
    settings, ahead = Settings(), flight.pose(int(flight.stamps_ns[0]))[:3, 2]
    frames = [
        f for f in mapping_recording(room).posed_frames() if f.map_from_body[:3, 2] @ ahead > 0.9
    ]
    structure = build_structure(frames, make_describer(settings.features, 1), settings)
    return replace(room_map, structure=structure)


def test_a_flight_is_tracked_with_an_honest_covariance(fly, events):
    run = fly(events)
    assert run.posed.all() and run.errors_m.mean() < 0.003
    assert (run.sigmas_off < 3).mean() >= 0.95
    sigmas = [np.sqrt(np.trace(e.motion.covariance[3:, 3:])) for e in run.estimates]
    assert np.median(sigmas) < 4 * np.sqrt(np.mean(run.errors_m**2))  # it allows for new light
    assert not run.estimates[0].inertial and run.estimates[20].inertial


def test_a_camera_at_rest_stays_at_rest(fly, room, decoded):
    recording = SimulatedRecording(room, AT_REST, duration_s=3.0)
    run = fly(decoded(recording), truth=recording.pose)
    positions = np.array([estimate.motion.map_from_body[:3, 3] for estimate in run.estimates])
    assert np.ptp(positions, axis=0).max() < 0.003
    assert run.estimates[-1].inertial
    assert np.linalg.norm(run.estimates[-1].motion.velocity) < 0.01


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name.startswith("V")])
def test_temporal_landmarks_carry_each_variant_beyond_the_visual_map(
    fly, events, partial_map, variant
):
    run = fly(events, map=partial_map, variant=variant)
    assert run.posed.all() and run.worst_m < 0.03
    assert len(run.estimates[-1].prior_pixels) == 0 and len(run.estimates[-1].temporal_pixels) > 50


def test_without_temporal_landmarks_the_poses_end_with_the_visual_map(fly, events, partial_map):
    run = fly(events, map=partial_map, variant="hloc+T")
    assert run.posed[:20].all() and not run.posed[-10:].any() and run.worst_m < 0.1


@pytest.mark.parametrize("stereo", [False, True])
def test_without_a_scan_depth_comes_from_motion_or_stereo(
    fly, flight, decoded, partial_map, stereo
):
    recording = replace(flight, rig=make_rig(stereo))
    run = fly(decoded(recording), map=replace(partial_map, mixture=None), rig=recording.rig)
    assert run.posed.all() and run.worst_m < 0.05
    assert (run.sigmas_off < 3).mean() >= 0.95


def test_furniture_that_moved_after_the_scan_does_not_bend_the_flight(
    fly, flight, decoded, partial_map
):
    boxes = flight.room.boxes.copy()
    boxes[1:] += [0.15, -0.15, 0.0]
    run = fly(decoded(replace(flight, room=replace(flight.room, boxes=boxes))), map=partial_map)
    assert run.posed.all() and run.worst_m < 0.03


def test_extending_a_partial_map_brings_back_prior_landmarks(fly, events, flight, partial_map):
    settings, first = Settings(), fly(events, map=partial_map)
    frames = [
        replace(frame, map_from_body=estimate.motion.map_from_body)
        for frame, estimate in zip(flight.posed_frames(), first.estimates, strict=True)
    ]
    old = partial_map.structure
    new = extend_structure(old, frames, make_describer(settings.features, 1), settings)
    assert (new.landmark_points[: len(old.landmark_points)] == old.landmark_points).all()
    run = fly(events, map=replace(partial_map, structure=new), variant="hloc+T")
    assert run.posed.all() and run.worst_m < 0.03


@pytest.mark.parametrize("model", ["rational", "equidistant"])
def test_the_query_camera_may_differ_from_the_mapping_camera(fly, flight, decoded, model):
    recording = replace(flight, rig=make_rig(model=model, width=560, height=400), duration_s=2.0)
    run = fly(decoded(recording), rig=recording.rig)
    assert run.posed.all() and run.errors_m.mean() < 0.005


@pytest.mark.parametrize(
    ("describe", "queries"), [("on_demand", 1), ("keyframes", 4), ("every_image", 20)]
)
def test_images_are_described_as_often_as_asked(fly, events, monkeypatch, describe, queries):
    asked, relocalize = [], Relocalizer.relocalize
    monkeypatch.setattr(Relocalizer, "relocalize", lambda s, q: asked.append(q) or relocalize(s, q))
    last = [row for row, event in enumerate(events) if isinstance(event, Frame)][19]
    run = fly(events[: last + 1], tracker__describe=describe)
    assert run.posed.all() and len(asked) == queries


def test_answers_that_come_a_second_late_are_carried_forward(events, flight, partial_map):
    arguments = partial_map, flight.rig, Settings()
    tracker, relocalizer = Tracker(*arguments), Relocalizer(*arguments)
    seeder = Seeder(*arguments)
    mail, errors = deque([[] for _ in range(20)]), []
    for event in events:
        if not isinstance(event, Frame):
            tracker.add_imu(event)
            continue
        step = tracker.track(event)
        for accept, answer in mail.popleft():
            step = accept(answer) or step
        mail.append([])
        if step.query:
            mail[-1].append((tracker.accept_fix, relocalizer.relocalize(step.query)))
        if step.seed_request:
            mail[1].append((tracker.accept_seeds, seeder.seed(step.seed_request)))
        if motion := step.estimate.motion:
            errors.append(separation(motion.map_from_body, flight.pose(event.stamp_ns))[0])
    assert len(errors) == 80 and max(errors) < 0.03


def test_an_answer_from_before_a_reset_is_dropped(events, flight, room_map):
    arguments = room_map, flight.rig, Settings()
    tracker, (first, second, *_) = Tracker(*arguments), (e for e in events if isinstance(e, Frame))
    relocalizer = Relocalizer(*arguments)
    stale = relocalizer.relocalize(tracker.track(first).query)
    tracker.reset()
    fix = relocalizer.relocalize(tracker.track(second).query)
    assert fix.found and tracker.accept_fix(replace(fix, epoch=stale.epoch)) is None
    assert tracker.state is State.INITIALIZING
    assert tracker.accept_fix(fix).estimate.state is State.TRACKING


def test_the_imu_carries_the_pose_between_images_but_not_for_ever(fly, events, flight):
    last = [row for row, event in enumerate(events) if isinstance(event, Frame)][40]
    tracker = fly(events[: last + 1], odometry__max_blind_s=1.0).pipeline.tracker
    samples = [event for event in events[last:] if not isinstance(event, Frame)]

    def after(count):
        for sample in samples[:count]:
            tracker.add_imu(sample)
        return tracker.propagate()

    odometry = after(60)
    assert odometry.stamp_ns == samples[59].stamp_ns and odometry.health is Health.GOOD
    map_from_body = odometry.map_from_odom @ odometry.odom_from_body
    assert separation(map_from_body, flight.pose(odometry.stamp_ns))[0] < 0.01
    blind = after(150)
    assert blind.health is Health.DEAD_RECKONING and blind.map_from_odom is None
    assert blind.covariance[3, 3] > odometry.covariance[3, 3]
    assert after(210) is None


def test_the_odometry_between_images_does_not_depend_on_how_often_it_is_asked_for(fly, events):
    last = [row for row, event in enumerate(events) if isinstance(event, Frame)][20]
    often, once = (fly(events[: last + 1]).pipeline.tracker for _ in range(2))
    variances = []
    for sample in [event for event in events[last:] if not isinstance(event, Frame)][:50]:
        often.add_imu(sample)
        once.add_imu(sample)
        variances.append(often.propagate().covariance[3:, 3:].trace())
    stepped, leapt = often.propagate(), once.propagate()
    poses = (each.map_from_odom @ each.odom_from_body for each in (stepped, leapt))
    assert max(separation(*poses)) < 1e-4
    assert variances[0] < variances[10] < variances[-1]
    assert variances[-1] == pytest.approx(leapt.covariance[3:, 3:].trace(), rel=0.2)


def test_a_wrong_hint_falls_back_to_the_whole_map(events, flight, room_map):
    arguments = room_map, flight.rig, Settings()
    tracker, frame = Tracker(*arguments), next(e for e in events if isinstance(e, Frame))
    far = np.eye(4)
    far[:3, 3] = 50
    tracker.hint(far, 1.0)
    query = tracker.track(frame).query
    step = tracker.accept_fix(Relocalizer(*arguments).relocalize(query))
    assert query.hint_radius_m == 1.0
    assert separation(step.estimate.motion.map_from_body, flight.pose(frame.stamp_ns))[0] < 0.01


@pytest.mark.parametrize("offset_m", [0.1, 0.7])
def test_drift_is_removed_when_the_mapped_view_returns(fly, flight, decoded, partial_map, offset_m):
    """The map is shifted under a track that has left it, which is what drift amounts to."""
    s = partial_map.structure
    s = replace(s, landmark_points=s.landmark_points.copy(), keyframe_poses=s.keyframe_poses.copy())
    shift = np.array([0, offset_m, 0])

    def events():
        for event in decoded(replace(flight, duration_s=12.5, rate_hz=10.0)):
            if isinstance(event, Frame) and event.stamp_ns == flight.stamps_ns[0] + 6 * 10**9:
                s.landmark_points[:] += shift
                s.keyframe_poses[:, :3, 3] += shift
            yield event

    run = fly(events(), map=replace(partial_map, structure=s, mixture=None))
    assert run.posed[run.during(0, 6)].all() and run.posed[run.during(11.5)].all()
    assert np.abs(run.errors_m[run.during(11.5)] - offset_m).max() < 0.005


def test_a_relocalizer_slower_than_the_timeout_is_awaited_longer(room, room_map, flight, caplog):
    still = SimulatedRecording(room, AT_REST, duration_s=8.0, rate_hz=5.0)
    arguments = room_map, flight.rig, Settings()
    tracker, relocalizer, mail = Tracker(*arguments), Relocalizer(*arguments), deque([None] * 15)
    for stamp_ns in still.stamps_ns.tolist():
        query = tracker.track(still.frame(stamp_ns)).query
        mail.append(query and relocalizer.relocalize(query))
        if fix := mail.popleft():
            tracker.accept_fix(fix)
    assert tracker.state is State.TRACKING and "took more than 2.5 s" in caplog.text


def test_a_map_with_a_large_error_of_its_own_gives_poses_that_say_so(fly, events, room_map):
    rough = replace(room_map, structure=replace(room_map.structure, position_sigma_m=0.06))
    run = fly(events[:100], map=rough)
    assert run.posed.all() and run.estimates[-1].motion.covariance[3, 3] >= 0.06**2
