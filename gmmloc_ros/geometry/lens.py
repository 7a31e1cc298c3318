"""Compiled projection for every camera model, on the flat `Camera.lens` array."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, compiled, inlined

# Layout: fx fy cx cy, 8 distortion coefficients, then these.
KIND, WIDTH, HEIGHT, MAX_ANGLE_COSINE = 12, 13, 14, 15
PINHOLE, EQUIDISTANT, DOUBLE_SPHERE, EUCM, MEI = range(5)
_ANGLE_STEP, _WIDEST_PINHOLE, _WIDEST = map(math.radians, (0.1, 85.0, 120.0))

Projection = tuple[bool, float, float, float, float, float, float, float, float]


@inlined
def _unified_depth(
    kind: float, first: float, second: float, xi: float, t: float, z: float
) -> tuple[float, float, float]:
    """What a unified model divides x and y by, where a pinhole divides by z.

    `first` and `second` are its leading coefficients, and t is x^2 + y^2. Returns the divisor,
    twice its derivative by t, and its derivative by z.
    """
    if kind == EUCM:
        alpha, beta = first, second
        d = math.sqrt(beta * t + z * z)
        return alpha * d + (1 - alpha) * z, alpha * beta / d, alpha * z / d + 1 - alpha
    d = math.sqrt(t + z * z)
    if kind == MEI:
        return z + xi * d, xi / d, 1 + xi * z / d
    xi, alpha = first, second
    shifted = z + xi * d
    outer = math.sqrt(t + shifted * shifted)
    by_shifted = alpha * shifted / outer + 1 - alpha
    divisor = alpha * outer + (1 - alpha) * shifted
    return divisor, alpha / outer + by_shifted * xi / d, by_shifted * (1 + xi * z / d)


@inlined
def project_point(lens: Array, x: float, y: float, z: float) -> Projection:
    """Whether the model holds for this point, its pixel, and the pixel's (2, 3) Jacobian by rows.

    Beyond the largest angle a distortion polynomial folds back, and would put points from far
    outside the view into the image.
    """
    fx, fy, cx, cy = lens[0], lens[1], lens[2], lens[3]
    squared = x * x + y * y + z * z
    if not z > lens[MAX_ANGLE_COSINE] * math.sqrt(squared) or squared < 1e-12:
        return False, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    kind = lens[KIND]
    if kind == EQUIDISTANT:
        k1, k2, k3, k4 = lens[4], lens[5], lens[6], lens[7]
        r = max(math.sqrt(x * x + y * y), 1e-9 * abs(z))
        angle = math.atan2(r, z)
        t = angle * angle
        scale = angle * (1 + t * (k1 + t * (k2 + t * (k3 + t * k4)))) / r
        slope = 1 + t * (3 * k1 + t * (5 * k2 + t * (7 * k3 + t * 9 * k4)))
        radial, axial = (slope * z / squared - scale) / (r * r), -slope / squared
        u, v = scale * x, scale * y
        ux, uy, uz = scale + radial * x * x, radial * x * y, axial * x
        vx, vy, vz = uy, scale + radial * y * y, axial * y
    elif kind == PINHOLE:
        k1, k2, p1, p2, k3 = lens[4], lens[5], lens[6], lens[7], lens[8]
        k4, k5, k6 = lens[9], lens[10], lens[11]
        a, b = x / z, y / z
        t = a * a + b * b
        below = 1 + t * (k4 + t * (k5 + t * k6))
        scale = (1 + t * (k1 + t * (k2 + t * k3))) / below
        slope = (k1 + t * (2 * k2 + t * 3 * k3) - scale * (k4 + t * (2 * k5 + t * 3 * k6))) / below
        u = a * scale + 2 * p1 * a * b + p2 * (t + 2 * a * a)
        v = b * scale + 2 * p2 * a * b + p1 * (t + 2 * b * b)
        ux = (scale + 2 * a * a * slope + 2 * p1 * b + 6 * p2 * a) / z
        vy = (scale + 2 * b * b * slope + 2 * p2 * a + 6 * p1 * b) / z
        uy = vx = (2 * a * b * slope + 2 * p1 * a + 2 * p2 * b) / z
        uz, vz = -ux * a - uy * b, -vx * a - vy * b
    else:
        k1, k2, p1, p2, xi = lens[4], lens[5], lens[6], lens[7], lens[8]
        depth, radial, axial = _unified_depth(kind, k1, k2, xi, x * x + y * y, z)
        if kind != MEI:
            k1 = k2 = 0.0
        a, b = x / depth, y / depth
        t = a * a + b * b
        scale, slope = 1 + t * (k1 + t * k2), k1 + 2 * t * k2
        u = a * scale + 2 * p1 * a * b + p2 * (t + 2 * a * a)
        v = b * scale + 2 * p2 * a * b + p1 * (t + 2 * b * b)
        ua = (scale + 2 * a * a * slope + 2 * p1 * b + 6 * p2 * a) / depth
        vb = (scale + 2 * b * b * slope + 2 * p2 * a + 6 * p1 * b) / depth
        ub = (2 * a * b * slope + 2 * p1 * a + 2 * p2 * b) / depth
        ud, vd = -ua * a - ub * b, -ub * a - vb * b
        ux, uy, uz = ua + ud * radial * x, ub + ud * radial * y, ud * axial
        vx, vy, vz = ub + vd * radial * x, vb + vd * radial * y, vd * axial
    return True, fx * u + cx, fy * v + cy, fx * ux, fx * uy, fx * uz, fy * vx, fy * vy, fy * vz


@compiled
def project_points(lens: Array, points: Array) -> tuple[Array, Array]:
    """Pixels (N, 2), NaN where the model does not hold, and their Jacobians (N, 2, 3)."""
    pixels, jacobians = np.empty((len(points), 2)), np.empty((len(points), 2, 3))
    for i in range(len(points)):
        valid, u, v, a, b, c, d, e, f = project_point(
            lens, points[i, 0], points[i, 1], points[i, 2]
        )
        pixels[i, 0], pixels[i, 1] = (u, v) if valid else (np.nan, np.nan)
        jacobians[i, 0, 0], jacobians[i, 0, 1], jacobians[i, 0, 2] = a, b, c
        jacobians[i, 1, 0], jacobians[i, 1, 1], jacobians[i, 1, 2] = d, e, f
    return pixels, jacobians


@compiled
def unproject_pixels(lens: Array, pixels: Array) -> Array:
    """Unit bearings (N, 3), NaN for a pixel that no ray reaches.

    Newton's method on the sphere, from the optical axis, so that it stays on the branch of the
    polynomial that holds the image's centre.
    """
    bearings = np.empty((len(pixels), 3))
    for i in range(len(pixels)):
        x, y, z, found = 0.0, 0.0, 1.0, False
        dx = dy = dz = 0.0
        for _ in range(60):
            norm = math.sqrt((x + dx) ** 2 + (y + dy) ** 2 + (z + dz) ** 2)
            tx, ty, tz = (x + dx) / norm, (y + dy) / norm, (z + dz) / norm
            valid, u, v, a, b, c, d, e, f = project_point(lens, tx, ty, tz)
            if not valid:
                dx, dy, dz = dx / 2, dy / 2, dz / 2
                continue
            x, y, z = tx, ty, tz
            du, dv = pixels[i, 0] - u, pixels[i, 1] - v
            if du * du + dv * dv < 1e-14:
                found = True
                break
            uu, uv, vv = a * a + b * b + c * c, a * d + b * e + c * f, d * d + e * e + f * f
            determinant = uu * vv - uv * uv
            s, t = (vv * du - uv * dv) / determinant, (uu * dv - uv * du) / determinant
            dx, dy, dz = a * s + d * t, b * s + e * t, c * s + f * t
        if not found:
            x = y = z = np.nan
        bearings[i, 0], bearings[i, 1], bearings[i, 2] = x, y, z
    return bearings


@compiled
def largest_angle(lens: Array) -> float:
    """The angle from the axis up to which the image radius keeps growing."""
    radial = lens.copy()
    radial[MAX_ANGLE_COSINE] = -1.0
    if lens[KIND] in (PINHOLE, MEI):
        radial[6] = radial[7] = 0.0  # the tangential coefficients
    steps = round((_WIDEST_PINHOLE if lens[KIND] == PINHOLE else _WIDEST) / _ANGLE_STEP)
    sine, cosine = math.sin(_ANGLE_STEP), math.cos(_ANGLE_STEP)
    x, z, reached = 0.0, 1.0, lens[2]
    for step in range(steps - 1):
        x, z = x * cosine + z * sine, z * cosine - x * sine
        u = project_point(radial, x, 0.0, z)[1]
        if not u > reached:
            return step * _ANGLE_STEP
        reached = u
    return (steps - 1) * _ANGLE_STEP
