"""Finding each feature's Gaussian in the image: project all, sort by depth, drop the hidden."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose, compiled
from gmmloc_ros.association.hits import COMPONENT, MAX_HITS, SAME_SURFACE_M, choose, meet
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.lens import HEIGHT, WIDTH, project_point
from gmmloc_ros.maps.mixture import Mixture

# A splat is a Gaussian in the image: pixel, inverse covariance, range, its sigma, and the index.
_U, _V, _UU, _UV, _VV, _RANGE, _RANGE_SIGMA, _COMPONENT = range(8)
_COVERS = 1.5  # the distance within which a splat is surely opaque


def project_mixture(
    mixture: Mixture,
    camera: Camera,
    map_from_camera: Pose,
    pixels: Array,
    rays: Array,
    settings: SeederSettings,
) -> tuple[Array, Array]:
    """As `cast_rays`, for pixels (N, 2) and their unit rays (N, 3) in the map."""
    means, covariances, whitening, outlines = mixture.tables[:4]
    pose = np.array(map_from_camera, float, order="C")
    features = np.empty((len(rays), 5))
    features[:, :2], features[:, 2:] = pixels, rays
    limits = settings.gate, settings.min_range_m, settings.max_range_m
    splats = _project(means, covariances, camera.lens, pose, limits)
    splats = _unoccluded(splats[np.argsort(splats[:, _RANGE])], settings.gate)
    return _associate(means, whitening, outlines, splats, pose, features, limits)


@compiled
def _project(
    means: Array, covariances: Array, lens: Array, pose: Pose, limits: tuple[float, float, float]
) -> Array:
    """The splats (S, 8) that reach into the image, with the lens linearized at each mean."""
    gate, nearest, furthest = limits
    splats = np.empty((len(means), 8))
    count = 0
    for g in range(len(means)):
        dx, dy, dz = means[g, 0] - pose[0, 3], means[g, 1] - pose[1, 3], means[g, 2] - pose[2, 3]
        x = pose[0, 0] * dx + pose[1, 0] * dy + pose[2, 0] * dz
        y = pose[0, 1] * dx + pose[1, 1] * dy + pose[2, 1] * dz
        z = pose[0, 2] * dx + pose[1, 2] * dy + pose[2, 2] * dz
        valid, u, v, a, b, c, d, e, f = project_point(lens, x, y, z)
        distance = math.sqrt(x * x + y * y + z * z)
        # Far outside the image the linearized lens would stretch a splat all across it.
        width, height = lens[WIDTH], lens[HEIGHT]
        near_image = abs(u - width / 2) < width and abs(v - height / 2) < height
        if not (valid and near_image and nearest <= distance <= furthest):
            continue
        by_u, by_v = _rotate(pose, a, b, c), _rotate(pose, d, e, f)
        uu, vv = _form(covariances, g, by_u, by_u), _form(covariances, g, by_v, by_v)
        beyond_u, beyond_v = max(-u, u - width, 0.0), max(-v, v - height, 0.0)
        if beyond_u**2 > gate**2 * uu or beyond_v**2 > gate**2 * vv:
            continue
        uv = _form(covariances, g, by_u, by_v)
        towards = (dx, dy, dz)
        determinant = uu * vv - uv * uv
        splats[count, _U], splats[count, _V] = u, v
        splats[count, _UU], splats[count, _VV] = vv / determinant, uu / determinant
        splats[count, _UV] = -uv / determinant
        splats[count, _RANGE], splats[count, _COMPONENT] = distance, g
        splats[count, _RANGE_SIGMA] = math.sqrt(_form(covariances, g, towards, towards)) / distance
        count += 1
    return splats[:count]


@compiled
def _unoccluded(splats: Array, gate: float) -> Array:
    """Of splats sorted by range, those whose centre no clearly nearer one covers."""
    count = 0
    for s in range(len(splats)):
        front = splats[s, _RANGE] - gate * splats[s, _RANGE_SIGMA] - SAME_SURFACE_M
        hidden = False
        for k in range(count):
            if hidden or splats[k, _RANGE] > front:
                break
            covers = _squared_distance(splats, k, splats[s, _U], splats[s, _V]) < _COVERS**2
            hidden = covers and splats[k, _RANGE] + gate * splats[k, _RANGE_SIGMA] < front
        if not hidden:
            for column in range(8):
                splats[count, column] = splats[s, column]
            count += 1
    return splats[:count]


@compiled
def _associate(
    means: Array,
    whitening: Array,
    outlines: Array,
    splats: Array,
    pose: Pose,
    features: Array,
    limits: tuple[float, float, float],
) -> tuple[Array, Array]:
    """Gate each pixel against the splats; those that pass are judged as a cast ray's hits are."""
    gate = limits[0]
    components = np.empty(len(features), np.int64)
    ranges = np.empty(len(features))
    hits = np.empty((MAX_HITS, 4))
    start = (pose[0, 3], pose[1, 3], pose[2, 3])
    for i in range(len(features)):
        listed = 0
        ray = (features[i, 2], features[i, 3], features[i, 4])
        for s in range(len(splats)):
            squared = _squared_distance(splats, s, features[i, 0], features[i, 1])
            if squared <= gate * gate and listed < MAX_HITS:
                hits[listed, COMPONENT] = splats[s, _COMPONENT]
                listed += 1
        count = meet(means, whitening, outlines, start, ray, limits, hits, 0, listed)
        components[i], ranges[i] = choose(hits, count)
    return components, ranges


@compiled
def _squared_distance(splats: Array, s: int, u: float, v: float) -> float:
    du, dv = u - splats[s, _U], v - splats[s, _V]
    return splats[s, _UU] * du * du + 2 * splats[s, _UV] * du * dv + splats[s, _VV] * dv * dv


@compiled
def _rotate(pose: Pose, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z,
    )


@compiled
def _form(matrices: Array, g: int, left: tuple[float, ...], right: tuple[float, ...]) -> float:
    total = 0.0
    for i in range(3):
        for k in range(3):
            total += left[i] * matrices[g, i, k] * right[k]
    return total
