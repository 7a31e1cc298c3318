"""A run's `calibration.yaml`, and in words what it changes."""

import math
from pathlib import Path

import numpy as np

from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.io.calibrations.writing import write_calibration

_HEADING = "The calibration as this run found it. --calib reads this file."
_NOTABLE_NOISE = 1.2


def save_calibration(path: Path, found: cal.Refinement, locates_imu: bool) -> list[str]:
    """Returns the changes, a line each."""
    changes = describe_changes(found)
    comment = "\n".join([_HEADING, *(changes or ["The run showed no reason to change it."])])
    write_calibration(path, found.rig, comment, locates_imu)
    return changes


def describe_changes(found: cal.Refinement) -> list[str]:
    """Each part that moved by more than its own sigma, with that sigma."""
    lines = []

    def say(name: str, part: int | slice, factor: float, unit: str, digits: int) -> None:
        change, sigma = factor * found.offsets[part], factor * found.sigmas[part]
        size, spread = float(np.linalg.norm(change)), float(np.linalg.norm(sigma))
        if size > max(spread, 10.0**-digits / 2):
            shown = f"{change:+.{digits}f}" if isinstance(part, int) else f"{size:.{digits}f}"
            lines.append(f"{name}: {shown} ± {spread:.{digits}f}{unit}")

    for number, (camera, lens) in enumerate(zip(found.given.cameras, cal.LENSES, strict=False)):
        focal, aspect, cx, cy, first, second = range(lens.start, lens.stop)
        say(f"cam{number} focal length", focal, 100, "%", 2)
        say(f"cam{number} fx against fy", aspect, 200, "%", 2)
        say(f"cam{number} cx", cx, camera.intrinsics[0], " px", 1)
        say(f"cam{number} cy", cy, camera.intrinsics[1], " px", 1)
        say(f"cam{number} first distortion coefficient", first, 1, "", 4)
        say(f"cam{number} second distortion coefficient", second, 1, "", 4)
    say("cam1 turned against cam0", cal.SECOND_TURN, math.degrees(1), " degrees", 2)
    say("cameras turned against the IMU", cal.MOUNT_TURN, math.degrees(1), " degrees", 2)
    say("cameras shifted against the IMU", cal.MOUNT_SHIFT, 100, " cm", 1)
    say("time shift", cal.CLOCK, 1e3, " ms", 1)
    say("clock drift", cal.CLOCK_DRIFT, 1e6, " ppm", 0)
    say("readout", cal.READOUT, 1e3, " ms", 1)
    for name in ("gyro_noise", "accel_noise"):
        factor = getattr(found.imu_noise, name) / getattr(found.given.imu_noise, name)
        if factor > _NOTABLE_NOISE:
            lines.append(f"{name.replace('_', ' ')}: {factor:.1f} times as large")
    return lines
