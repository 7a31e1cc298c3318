"""The point and plane that a ray's hit stands for."""

from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.association.hits import MISS
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.maps.mixture import Mixture


class Planes(NamedTuple):
    """For the rays in `rows` (M,): range, unit normal towards the camera, and thickness."""

    rows: Array
    ranges_m: Array
    normals: Array
    sigmas_m: Array


def planes_of_hits(
    mixture: Mixture, starts: Array, rays: Array, components: Array, settings: SeederSettings
) -> Planes:
    """Intersect unit rays (N, 3) with their Gaussians' planes, leaving out misses and grazes.

    A Gaussian that is not flat has no plane of its own. It gets the one on which rays of this
    direction pass nearest to it, and is as uncertain as it is thick across that.
    """
    rows = np.flatnonzero(components != MISS)
    hit = components[rows]
    offsets = (mixture.means[components] - starts)[rows]
    rays = rays[rows]
    whitening = mixture.whitening[hit]
    sigmas = mixture.sigmas_m[hit]
    facing = np.einsum("nki,nk->ni", whitening, np.einsum("nkj,nj->nk", whitening, rays))
    flat = sigmas[:, :1] < settings.flatness * sigmas[:, 1:2]
    normals = np.where(flat, whitening[:, 0], facing)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    cosines = np.einsum("ni,ni->n", normals, rays)
    steep = abs(cosines) > np.sin(np.radians(settings.min_incidence_deg))
    ranges = np.einsum("ni,ni->n", normals, offsets) / np.where(steep, cosines, 1)
    thickness = np.sqrt(np.einsum("ni,nij,nj->n", normals, mixture.covariances[hit], normals))
    keep = steep & (ranges > settings.min_range_m)
    normals *= -np.sign(cosines)[:, None]
    return Planes(rows[keep], ranges[keep], normals[keep], thickness[keep])
