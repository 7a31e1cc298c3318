"""The map as messages for RViz."""

import numpy as np
from geometry_msgs.msg import Pose as PoseMessage
from geometry_msgs.msg import PoseArray
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.nodes.transport.conversions import cloud_message, header, write_pose, write_vector

_MOST_LANDMARKS = 500_000
_MOST_KEYFRAMES = 10_000
_SIGMAS = 2.0
_LEAST_THICKNESS_M = 0.005
# RViz's arrows point along x, and a camera looks along z.
_CAMERA_FROM_ARROW = make_pose(np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]]), np.zeros(3))


def landmarks_message(structure: VisualStructure, frame: str) -> PointCloud2:
    points = structure.landmark_points
    return cloud_message(0, frame, points[:: 1 + len(points) // _MOST_LANDMARKS])


def keyframes_message(structure: VisualStructure, frame: str) -> PoseArray:
    poses, arrows = structure.keyframe_poses, []
    for map_from_camera in poses[:: 1 + len(poses) // _MOST_KEYFRAMES]:
        arrows.append(PoseMessage())
        write_pose(
            map_from_camera @ _CAMERA_FROM_ARROW, arrows[-1].position, arrows[-1].orientation
        )
    return PoseArray(header=header(0, frame), poses=arrows)


def ellipsoids_message(mixture: Mixture | None, frame: str, most: int) -> MarkerArray:
    """The largest Gaussians at two sigmas, coloured by their normals. It clears the last map's."""
    stamp = header(0, frame)
    markers = [Marker(header=stamp, action=Marker.DELETEALL)]
    if mixture is None:
        return MarkerArray(markers=markers)
    largest = np.argsort(-np.einsum("nii->n", mixture.covariances))[:most]
    variances, axes = np.linalg.eigh(mixture.covariances[largest])
    axes[:, :, 2] *= np.sign(np.linalg.det(axes))[:, None]
    diameters = np.maximum(2 * _SIGMAS * np.sqrt(abs(variances)), _LEAST_THICKNESS_M)
    for row, index in enumerate(largest.tolist()):
        red, green, blue = (0.3 + 0.6 * abs(axes[row, :, 0])).tolist()
        colour = ColorRGBA(r=red, g=green, b=blue, a=0.5)
        marker = Marker(header=stamp, ns="gaussians", id=index, type=Marker.SPHERE, color=colour)
        pose = make_pose(axes[row], mixture.means[index])
        write_pose(pose, marker.pose.position, marker.pose.orientation)
        write_vector(diameters[row], marker.scale)
        markers.append(marker)
    return MarkerArray(markers=markers)
