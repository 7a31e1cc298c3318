"""The map as messages for RViz."""

import numpy as np
from geometry_msgs.msg import Point, PoseArray, Vector3
from geometry_msgs.msg import Pose as PoseMessage
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.nodes.outputs.local_origin import LocalOrigin
from gmmloc_ros.nodes.transport.conversions import cloud_message, header, write_pose

_MOST_LANDMARKS = 500_000
_MOST_KEYFRAMES = 10_000
_SIGMAS, _OPACITY = 2.0, 0.5
_HEXAGON = np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(6) * np.pi / 3])
_TRIANGLES = (0, 1, 2, 2, 3, 4, 4, 5, 0, 0, 2, 4)
# RViz's arrows point along x, and a camera looks along z.
_CAMERA_FROM_ARROW = make_pose(np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]]), np.zeros(3))


def landmarks_message(structure: VisualStructure, origin: LocalOrigin) -> PointCloud2:
    points = structure.landmark_points
    shown = points[:: 1 + len(points) // _MOST_LANDMARKS]
    return cloud_message(0, origin.frame, shown - origin.position)


def keyframes_message(structure: VisualStructure, origin: LocalOrigin) -> PoseArray:
    poses, arrows = structure.keyframe_poses, []
    for map_from_camera in poses[:: 1 + len(poses) // _MOST_KEYFRAMES]:
        pose, arrow = map_from_camera @ _CAMERA_FROM_ARROW, PoseMessage()
        pose[:3, 3] -= origin.position
        write_pose(pose, arrow.position, arrow.orientation)
        arrows.append(arrow)
    return PoseArray(header=header(0, origin.frame), poses=arrows)


def gaussians_message(mixture: Mixture | None, origin: LocalOrigin, most: int) -> MarkerArray:
    """One mesh of the largest Gaussians: each a disc of two sigmas, coloured by its normal."""
    mesh = Marker(header=header(0, origin.frame), ns="gaussians", type=Marker.TRIANGLE_LIST)
    if mixture is None or not most:
        mesh.action = Marker.DELETE  # the last map's
        return MarkerArray(markers=[mesh])
    largest = np.argsort(-np.einsum("nii->n", mixture.covariances))[:most]
    variances, axes = np.linalg.eigh(mixture.covariances[largest])
    radii = axes[:, :, 1:] * _SIGMAS * np.sqrt(abs(variances[:, None, 1:]))
    centres = mixture.means[largest] - origin.position
    discs = centres[:, None] + np.einsum("ka,nia->nki", _HEXAGON, radii)
    shades = 0.3 + 0.6 * abs(axes[:, :, 0])
    points, colours = [], []
    for disc, (red, green, blue) in zip(discs.tolist(), shades.tolist(), strict=True):
        corners = [Point(x=x, y=y, z=z) for x, y, z in disc]
        points += [corners[index] for index in _TRIANGLES]
        colours += [ColorRGBA(r=red, g=green, b=blue, a=_OPACITY)] * len(_TRIANGLES)
    mesh.points, mesh.colors, mesh.scale = points, colours, Vector3(x=1.0, y=1.0, z=1.0)
    mesh.color, mesh.pose.orientation.w = ColorRGBA(r=1.0, g=1.0, b=1.0, a=_OPACITY), 1.0
    return MarkerArray(markers=[mesh])
