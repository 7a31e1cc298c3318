"""The codec and the validation, on every message that a real pipeline sends."""

import json
from contextlib import suppress
from dataclasses import fields, replace
from itertools import islice

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import PointCloud2

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import (
    Fix,
    ImuSample,
    Keyframe,
    Placement,
    Query,
    SeedRequest,
    Seeds,
    Smoothed,
    Survey,
)
from gmmloc_ros.nodes.transport.channel import Channel, read_rig, rig_text
from gmmloc_ros.nodes.transport.validation import RULES
from gmmloc_ros.relocalizer.relocalizer import Relocalizer
from gmmloc_ros.seeder.seeder import Seeder
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.sensors import make_rig
from gmmloc_ros.smoother.smoother import Smoother
from gmmloc_ros.tracker.tracker import Tracker

KINDS = [Query, Fix, SeedRequest, Seeds, Keyframe, Smoothed, Survey, Placement]


@pytest.fixture(scope="module")
def channel(simulated_map):
    return Channel(load_map(simulated_map), "0" * 32, make_rig())


@pytest.fixture(scope="module")
def sent(simulated_map, room):
    """The last message of each kind in a short flight."""
    parts = load_map(simulated_map), make_rig(), Settings(temporal={"enough_coverage": 1.0})
    tracker, messages = Tracker(*parts, epoch=1 << 61), []
    relocalizer, seeder, smoother = Relocalizer(*parts), Seeder(*parts), Smoother(*parts)
    for event in islice(SimulatedRecording(room).events(), 300):
        if isinstance(event, ImuSample):
            tracker.add_imu(event)
            continue
        frame = event.decode()
        frame.images[0][:, :120] = 128  # seeds are only made where the map leaves a gap
        step = tracker.track(frame)
        if step.query:
            messages += [step.query, relocalizer.relocalize(step.query)]
            step = tracker.accept_fix(messages[-1]) or step
        if step.seed_request:
            messages += [step.seed_request, seeder.seed(step.seed_request)]
            tracker.accept_seeds(messages[-1])
        if step.keyframe:
            messages += [step.keyframe, smoother.smooth(step.keyframe)]
    seeds = next(message for message in messages if isinstance(message, Seeds))
    points = seeds.ids, seeds.points, 0 * seeds.points, seeds.sigmas_m
    planes = seeds.ids, seeds.points, seeds.normals, seeds.sigmas_m
    messages.append(Survey(1, 2, *points, 0.05, np.eye(3)[2], np.eye(4), 0.3, 0.2))
    messages.append(Placement(1, 2, np.eye(4), np.eye(6), 1.0, *planes))
    return {type(message): message for message in messages}


@pytest.mark.parametrize("kind", KINDS)
def test_a_message_crosses_the_wire_unchanged(channel, sent, kind):
    wire = serialize_message(channel.encode(sent[kind]))
    received = channel.decode(kind, deserialize_message(wire, PointCloud2))
    for field in fields(kind):
        before, after = getattr(sent[kind], field.name), getattr(received, field.name)
        np.testing.assert_array_equal(after, before, strict=True)


def test_every_array_of_every_message_has_a_rule():
    arrays = {f.name for kind in KINDS for f in fields(kind) if f.type not in (int, float)}
    assert arrays == set(RULES)


@pytest.mark.parametrize(
    ("kind", "name", "spoil"),
    [
        (Query, "image", lambda image: image[:-1]),
        (Query, "image", lambda image: image.astype(float)),
        (Query, "hint_radius_m", lambda _: float("nan")),
        (Fix, "landmarks", lambda rows: rows + 10**7),
        (Fix, "landmarks", lambda rows: -1 - rows),
        (Fix, "pixels", lambda pixels: pixels[1:]),
        (Fix, "map_from_body", lambda pose: pose * [2, 1, 1, 1]),
        (SeedRequest, "pixels", lambda pixels: pixels * 1e9),
        (Seeds, "points", lambda points: points.ravel()),
        (Seeds, "sigmas_m", lambda sigmas: sigmas * np.inf),
        (Keyframe, "cameras", lambda cameras: cameras + 1),
        (Keyframe, "imu", lambda rows: rows[:, :6]),
        (Smoothed, "velocity", lambda velocity: velocity * np.nan),
    ],
)
def test_a_field_that_a_stage_could_not_take_is_refused_by_name(channel, sent, kind, name, spoil):
    spoilt = replace(sent[kind], **{name: spoil(getattr(sent[kind], name))})
    with pytest.raises(InputError, match=name):
        channel.decode(kind, channel.encode(spoilt))


def test_a_message_for_another_map_or_rig_is_refused(channel, sent, simulated_map):
    map = load_map(simulated_map)
    for other in (Channel(map, "1" * 32, make_rig()), Channel(map, "0" * 32, make_rig(True))):
        with pytest.raises(InputError, match="another map or calibration"):
            channel.decode(Fix, other.encode(sent[Fix]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_layout_raises_nothing_but_input_errors(channel, sent, kind):
    random, accepted = np.random.default_rng(0), 0
    for _ in range(300):
        cloud = channel.encode(sent[kind])
        field = cloud.fields[random.integers(len(cloud.fields))]
        name, limit = [("offset", 1 << 32), ("count", 1 << 32), ("datatype", 9)][random.integers(3)]
        setattr(field, name, int(limit ** random.random()) - 1)
        with suppress(InputError):
            channel.decode(kind, cloud)
            accepted += 1
    assert accepted < 100


def test_a_rig_gives_the_same_text_after_the_wire():
    text = rig_text(make_rig(stereo=True, model="equidistant"))
    assert rig_text(read_rig(text)) == text


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[" * 100_000,
        "[1]",
        rig_text(Rig(())),
        json.dumps(make_rig().to_dict() | {"body_from_base": np.zeros((4, 4)).tolist()}),
        json.dumps(make_rig().to_dict() | {"imu_noise": {"gyro_noise": "low"}}),
    ],
    ids=range(6),
)
def test_a_malformed_rig_is_refused(text):
    with pytest.raises(InputError):
        read_rig(text)
