"""Seeds: followed from image to image until their observations settle a depth."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.measuring import Finds, Landmarks, Pyramid, Search
from gmmloc_ros.estimation.planes import fuse_planes
from gmmloc_ros.features.corners import detect_corners
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.messages import Seeds
from gmmloc_ros.tracker.flow import follow
from gmmloc_ros.tracker.temporal import FREE, SEED, TemporalStore

RAY_SIGMA_PX = 0.35
_BORDER_PX = 12
_LEAST_RANGE_M, _LEAST_LIFETIME_S = 0.15, 1.0
_MEMORY = 8.0  # observations of one seed share the errors of their poses, so only so many count


class Nursery:
    """Each seed sums the squared distances to its rays as a quadratic about its origin."""

    def __init__(self, store: TemporalStore, settings: Settings) -> None:
        self._store, self._config = store, settings.temporal
        window_s = settings.smoother.keyframes * settings.tracker.keyframe_interval_s
        self._lifetime_ns = int(max(window_s, _LEAST_LIFETIME_S) * 1e9)
        size = len(store.ids)
        self.pixels = np.zeros((size, 2))
        self._quadratic, self._linear = np.zeros((size, 3, 3)), np.zeros((size, 3))
        self._first_rays, self._guesses = np.zeros((size, 3)), np.zeros((size, 3))
        self._counts, self._parallax_px = np.zeros(size), np.zeros(size)
        self._stereo = np.zeros(size, bool)

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self._store.kinds == SEED)

    def sow(
        self, search: Search, taken: Array, range_m: float, drift: Array, stamp_ns: int
    ) -> Array:
        """Make seeds of the best corners away from the pixels `taken`. Returns their rows."""
        taken = np.concatenate([taken, self.pixels[self.rows]])
        wanted = min(self._config.seeds, self._config.capacity // 3)  # the rest is for landmarks
        pixels = _free_corners(search, taken, wanted - len(self.rows))
        image, pose = search.pyramid[0], search.map_from_camera
        new = Landmarks.cut(image, search.camera, pose, pixels, np.full(len(pixels), range_m))
        rows = self._store.add(new, pose[:3, 3], drift, stamp_ns)
        self._quadratic[rows] = self._linear[rows] = self._counts[rows] = self._parallax_px[
            rows
        ] = 0
        self._first_rays[rows], self._stereo[rows] = -new.normals, False
        self._guesses[rows], self.pixels[rows] = new.points, pixels
        self._observe(rows, pixels, search.camera, pose)
        return rows

    def accept(self, seeds: Seeds) -> None:
        """Give features the planes that their rays hit."""
        store = self._store
        rows, alive = store.find(seeds.ids)
        points, normals = seeds.points[alive], seeds.normals[alive]
        offsets = -np.einsum("ni,ni->n", normals, points)
        sigmas = np.maximum(seeds.sigmas_m[alive], 1e-4)
        store.planes[rows] = np.column_stack([normals, offsets]) / sigmas[:, None]
        store.landmarks.normals[rows] = normals
        young = store.kinds[rows] == SEED
        store.move(rows[young], points[young])
        self._guesses[rows] = points

    def add_stereo(self, rows: Array, left: Pyramid, right: Search) -> None:
        """Observe new seeds in the second camera, which confirms them at once."""
        finds = self._chase(rows, left, right)
        self._observe(finds.rows, finds.pixels, right.camera, right.map_from_camera)
        self._stereo[finds.rows] = True

    def update(self, before: Pyramid, search: Search, stamp_ns: int) -> None:
        """Follow the seeds into a localized image, and promote those that are ready."""
        store, rows = self._store, self.rows
        if not len(rows):
            return
        finds = self._chase(rows, before, search)
        store.kinds[rows] = FREE
        store.kinds[finds.rows] = np.where(
            stamp_ns - store.seen_ns[finds.rows] < self._lifetime_ns, SEED, FREE
        )
        origin = search.map_from_camera[:3, 3]
        rays = self._observe(finds.rows, finds.pixels, search.camera, search.map_from_camera)
        ranges = np.linalg.norm(self._guesses[finds.rows] - origin, axis=1)
        self._guesses[finds.rows] = origin + rays * ranges[:, None]
        self.pixels[finds.rows] = finds.pixels
        rows = self.rows
        enough = self._stereo[rows] | (self._counts[rows] >= self._config.min_observations)
        self._promote(
            rows[enough & (self._parallax_px[rows] >= self._config.min_parallax_px)], search
        )

    def _chase(self, rows: Array, before: Pyramid, search: Search) -> Finds:
        guesses = search.camera.project(
            transform(invert(search.map_from_camera), self._guesses[rows])
        )
        pixels, kept = follow(before, search.pyramid, self.pixels[rows], guesses)
        return search.find(self._store.landmarks, rows[kept], starts=pixels[kept])

    def _observe(self, rows: Array, pixels: Array, camera: Camera, map_from_camera: Pose) -> Array:
        """Add the rays of `pixels` to the seeds' sums, and return them."""
        rays = np.nan_to_num(camera.unproject(pixels)) @ map_from_camera[:3, :3].T
        parallax = camera.focal_px * np.linalg.norm(rays - self._first_rays[rows], axis=1)
        # At rest, more of the same ray would only pull the point towards the camera.
        new = (self._counts[rows] < self._config.min_observations) | (
            parallax > self._parallax_px[rows] + 0.5
        )
        rows, fresh = rows[new], rays[new]
        across = np.eye(3) - fresh[:, :, None] * fresh[:, None, :]
        offsets = map_from_camera[:3, 3] - self._store.origins[rows]
        self._quadratic[rows] += across
        self._linear[rows] += np.einsum("nij,nj->ni", across, offsets)
        self._counts[rows] += 1
        self._parallax_px[rows] = np.maximum(self._parallax_px[rows], parallax[new])
        return rays

    def _promote(self, rows: Array, search: Search) -> None:
        if not len(rows):
            return
        store, config, camera = self._store, self._config, search.camera
        spread = np.linalg.inv(self._quadratic[rows] + 1e-12 * np.eye(3))
        offsets = np.einsum("nij,nj->ni", spread, self._linear[rows])
        ranges = np.einsum("ni,ni->n", offsets, self._first_rays[rows])
        variances = (RAY_SIGMA_PX * ranges / camera.focal_px) ** 2
        variances *= np.maximum(self._counts[rows] / _MEMORY, 1)
        points, covariances, on_plane = fuse_planes(
            store.origins[rows] + offsets, spread * variances[:, None, None], store.planes[rows]
        )
        seen = camera.project(transform(invert(search.map_from_camera), points))
        first = points - store.origins[rows]
        first /= np.linalg.norm(first, axis=1, keepdims=True) + 1e-12
        errors = np.maximum(
            np.linalg.norm(seen - self.pixels[rows], axis=1),
            camera.focal_px * np.linalg.norm(first - self._first_rays[rows], axis=1),
        )
        agrees = (ranges > _LEAST_RANGE_M) & (errors < config.max_error_px)
        due = on_plane | self._stereo[rows] | (self._parallax_px[rows] >= config.free_parallax_px)
        store.kinds[rows[due & ~agrees]] = FREE
        ready = due & agrees
        store.settle(rows[ready], points[ready], covariances[ready])
        moved = rows[ready & ~on_plane]
        store.planes[moved], store.landmarks.normals[moved] = 0, -self._first_rays[moved]


def _free_corners(search: Search, taken: Array, count: int) -> Array:
    """The best corners (N, 2) of the half-size image, at most one to a quarter of a cell."""
    if count <= 0:
        return np.empty((0, 2))
    half, spacing = search.pyramid[1], search.cell_px / 2
    mask = np.full(half.shape, 255, np.uint8)
    for u, v in (taken / 2).astype(int).tolist():
        cv2.circle(mask, (u, v), int(spacing / 2), 0, -1)
    pixels = 2.0 * detect_corners(half, 4 * count, mask).astype(float)
    usable = search.camera.contains(pixels, _BORDER_PX)
    pixels = pixels[usable & np.isfinite(search.camera.unproject(pixels)[:, 0])]
    firsts = np.unique((pixels // spacing).astype(int) @ [1, 1 << 16], return_index=True)[1]
    return pixels[np.sort(firsts)[:count]]
