"""Rays cast into the authors' mixture of the real room, against stereo depth."""

import cv2
import numpy as np

from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.association.planes import planes_of_hits
from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.mapping.scan.fitting import mixture_from_file


def stereo_matches(images, cameras):
    """Bearings and ranges of the corners that flow both ways and keep to the epipolar line."""
    left, right = (cv2.equalizeHist(image) for image in images)
    corners = cv2.goodFeaturesToTrack(left, 300, 0.01, 12)
    there, found, _ = cv2.calcOpticalFlowPyrLK(left, right, corners, None, maxLevel=4)
    back = cv2.calcOpticalFlowPyrLK(right, left, there, None, maxLevel=4)[0]
    good = (found[:, 0] > 0) & (np.linalg.norm(back - corners, axis=2)[:, 0] < 0.5)
    left_from_right = invert(cameras[0].body_from_camera) @ cameras[1].body_from_camera
    first = cameras[0].unproject(corners[good, 0])
    second = cameras[1].unproject(there[good, 0]) @ left_from_right[:3, :3].T
    across = np.cross(first, second)
    ranges = (np.cross(left_from_right[:3, 3], second) * across).sum(1) / (across**2).sum(1)
    seen = cameras[1].project(transform(invert(left_from_right), first * ranges[:, None]))
    good = (np.linalg.norm(seen - there[good, 0], axis=1) < 1) & (ranges > 0)
    return first[good], ranges[good]


def relative_errors(euroc):
    """For every stereo match; infinite where the ray gives no depth."""
    settings = Settings()
    mixture = mixture_from_file(euroc / "v1.gmm", settings)
    recording = open_recording(euroc / "V1_01_stills_query")
    truth = read_trajectory(next((euroc / "truth").glob("V1_01_stills*")))
    errors = []
    for frame in (event for event in recording.events() if isinstance(event, StoredFrame)):
        bearings, ranges = stereo_matches(frame.decode().images, recording.rig.cameras)
        pose = truth.at(frame.stamp_ns) @ recording.rig.cameras[0].body_from_camera
        rays = bearings @ pose[:3, :3].T
        components = cast_rays(mixture, pose[:3, 3], rays, settings.seeder)[0]
        planes = planes_of_hits(mixture, pose[:3, 3], rays, components, settings.seeder)
        errors.append(np.full(len(rays), np.inf))
        errors[-1][planes.rows] = abs(planes.ranges_m / ranges[planes.rows] - 1)
    return np.concatenate(errors)


def test_rays_into_the_real_mixture_land_at_the_stereo_depth(shared):
    errors = relative_errors(shared / "data/euroc")
    assert len(errors) > 3000
    assert np.mean(errors < 0.1) >= 0.9
    assert np.median(errors) < 0.02
