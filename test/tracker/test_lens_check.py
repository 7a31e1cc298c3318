import re
from dataclasses import replace

import numpy as np
import pytest


def miscalibrated(rig, focal=1.0, k1=0.0):
    camera = rig.cameras[0]
    (fx, fy, *centre), (first, *rest) = camera.intrinsics, camera.distortion
    lens = {"intrinsics": (focal * fx, focal * fy, *centre), "distortion": (first + k1, *rest)}
    return replace(rig, cameras=(replace(camera, **lens),))


def test_a_true_calibration_adds_no_bias(fly, events, caplog):
    lens = fly(events).pipeline.tracker._track.lens
    assert np.linalg.norm(lens.bias[3:]) < 0.002 and not lens.misfits and not caplog.text


@pytest.mark.parametrize("error", [{"focal": 1.005}, {"focal": 0.99}, {"k1": 0.01}])
def test_the_covariance_owns_up_to_a_slightly_wrong_lens(fly, events, flight, error):
    run = fly(events, rig=miscalibrated(flight.rig, **error))
    assert run.posed.all() and np.median(run.errors_m) > 0.005
    assert np.mean(run.sigmas_off < 3) > 0.8


def test_a_wrong_focal_length_is_named_with_its_size(fly, events, flight, caplog):
    run = fly(events, rig=miscalibrated(flight.rig, focal=1.02))
    (percent,) = re.findall(r"true focal length seems (\S+)%", caplog.text)
    assert -2.5 < float(percent) < -1.0 and run.pipeline.tracker.lens_misfits


def test_no_pose_is_given_while_the_lens_moves_it_too_far(fly, events, flight):
    first = events[: len(events) // 10]
    rig = miscalibrated(flight.rig, focal=1.02)
    assert fly(first, rig=rig).posed.all()
    assert not fly(first, rig=rig, tracker__max_bias_m=0.015).posed.any()
