import numpy as np
import pytest

from gmmloc_ros.estimation import schur
from gmmloc_ros.estimation.bundle import Bundle, PosePriors, adjust, adjust_in_pieces
from gmmloc_ros.estimation.reprojection import Observations, Optics, isotropic
from gmmloc_ros.geometry.poses import invert, make_pose, retract, transform
from gmmloc_ros.mapping.landmarks.tracks import PointTracks
from gmmloc_ros.simulation.sensors import make_rig


@pytest.mark.parametrize("dense_poses", [0, 100])
def test_a_bundle_in_pieces_comes_out_as_the_whole_does(dense_poses, monkeypatch):
    random, cameras = np.random.default_rng(0), make_rig(stereo=True).cameras
    truth = np.array([make_pose(np.eye(3), np.array([0.3 * n, 0, 0])) for n in range(8)])
    points = random.uniform((-0.5, -1, 3), (2.5, 1, 5), (200, 3))
    parts = []
    for frame, number in np.ndindex(len(truth), 2):
        rows, camera = np.flatnonzero(abs(points[:, 0] - 0.3 * frame) < 1), cameras[number]
        seen = transform(invert(truth[frame] @ camera.body_from_camera), points[rows])
        indices = np.full(len(rows), frame), np.full(len(rows), number), rows
        parts.append(Observations(*indices, camera.project(seen), isotropic(len(rows), 1.0)))
    tracks = PointTracks(points + random.normal(0, 0.01, points.shape), Observations.join(parts))
    start = np.array([retract(pose, random.normal(0, 0.003, 6)) for pose in truth])
    priors, optics = PosePriors(truth, np.tile(100 * np.eye(6), (8, 1, 1))), Optics.of(cameras)
    whole = adjust(Bundle(optics, tracks.observations, *priors), start, tracks.points, 3).poses

    monkeypatch.setattr(schur, "_DENSE_POSES", dense_poses)
    halves = [tracks.keep(mask) for mask in (points[:, 0] < 1, points[:, 0] >= 1)]
    pieces = [lambda half=half: Bundle(optics, half.observations) for half in halves]
    poses = adjust_in_pieces(pieces, start, [half.points for half in halves], priors, 3)[0]
    np.testing.assert_allclose(poses, whole, atol=1e-9)
    assert abs(poses - truth).max() < abs(start - truth).max() / 20
