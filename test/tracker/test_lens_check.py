import re
from dataclasses import replace

import cv2
import numpy as np
import pytest

from gmmloc_ros.messages import Frame
from gmmloc_ros.simulation.recording import START_NS


def miscalibrated(rig, focal=1.0, k1=0.0, aspect=1.0):
    camera = rig.cameras[0]
    (fx, fy, *centre), (first, *rest) = camera.intrinsics, camera.distortion
    lens = {"intrinsics": (focal * fx, aspect * focal * fy, *centre)}
    return replace(rig, cameras=(replace(camera, distortion=(first + k1, *rest), **lens),))


def test_a_true_calibration_adds_no_bias(fly, events, caplog):
    lens = fly(events).pipeline.tracker._track.lens
    assert np.linalg.norm(lens.bias[3:]) < 0.002
    assert not lens.misfits and not caplog.text


@pytest.mark.parametrize(
    "error", [{"focal": 1.005}, {"focal": 0.99}, {"k1": 0.01}, {"aspect": 1.01}]
)
def test_the_covariance_owns_up_to_a_slightly_wrong_lens(fly, events, flight, error):
    run = fly(events, rig=miscalibrated(flight.rig, **error))
    assert run.posed.all() and np.median(run.errors_m) > 0.005
    assert np.mean(run.sigmas_off < 3) > 0.95


def test_a_wrong_focal_length_is_named_with_its_size(fly, events, flight, caplog):
    run = fly(events, rig=miscalibrated(flight.rig, focal=1.02))
    (percents,) = re.findall(r"fx seems (\S+)% from the given one, fy (\S+)%", caplog.text)
    assert all(-2.5 < float(percent) < -1.0 for percent in percents)
    assert run.pipeline.tracker.lens_misfits


def test_no_pose_is_given_while_the_lens_moves_it_too_far(fly, events, flight):
    first = events[: len(events) // 10]
    rig = miscalibrated(flight.rig, focal=1.02)
    assert fly(first, rig=rig).posed.all()
    assert not fly(first, rig=rig, tracker__max_bias_m=0.015).posed.any()


def test_a_lens_that_changes_and_changes_back_is_followed(fly, events, flight):
    def refocused(event):
        if not isinstance(event, Frame) or not 2 <= (event.stamp_ns - START_NS) / 1e9 < 3:
            return event
        zoom = cv2.getRotationMatrix2D(flight.rig.cameras[0].intrinsics[2:], 0, 1.025)
        (image,) = event.images
        return replace(event, images=(cv2.warpAffine(image, zoom, image.shape[::-1]),))

    run = fly(list(map(refocused, events)), tracker__max_bias_m=0.03)
    assert run.posed[run.during(0, 2)].all() and run.posed[run.during(3.25)].all()
    assert not run.posed[run.during(2.3, 3)].any()
