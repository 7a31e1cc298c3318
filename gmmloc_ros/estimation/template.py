"""Compiled Lucas-Kanade steps of one warped patch, blind to gain and offset.

Grey levels are integers here. Their sums are exact in any order, so the compiler may add many at
once and the result is still the same on every run. A square of pixels is one flat array, row after
row, which makes each loop long and straight.
"""

import math
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Image, compiled, inlined
from gmmloc_ros.maps.structure import PATCH_PX

RADIUS = 5
SIDE = 2 * RADIUS + 1
AREA = SIDE * SIDE

_ROW = SIDE + 2  # the template has a border, for its gradients
_INNER, _OUTER = 144, 176  # lengths that hold the template without and with it, in whole vectors
_FIRST = _ROW + 1  # where the inner part begins
_LEVEL = 16  # steps to a grey level; 121 squares of 255 times this just fit 32 bits
_PIXEL = 1 << 16  # steps to a pixel
_ROWS, _COLUMNS = (part.astype(np.int32) for part in np.divmod(np.arange(_OUTER), _ROW))
_IS_INNER = ((_ROWS < SIDE) & (_COLUMNS < SIDE)).astype(np.int32)

_ITERATIONS, _CONVERGED_PX, _NEARLY_CONVERGED_PX = 12, 0.02, 0.1
_LEAST_SPREAD = 2.0  # grey levels; a window with less about its mean is blank
_HOPELESS, _TEMPERED = 0.35, 0.7  # correlations: to give up at, and the least that scales a step


class Template(NamedTuple):
    """A warped patch: its `values`, twice their slopes `by_u` and `by_v`, and room to work in."""

    values: Array
    by_u: Array
    by_v: Array
    quads: Array
    places: Array
    weights: Array
    sums: Array
    window: Array


class Moments(NamedTuple):
    """A template's means, and what its slopes have that gain and offset do not explain.

    `norm` is its length about its mean. `u_share` and `v_share` are the slopes' parts along it, and
    `uu`, `uv` and `vv` the Gram matrix of the rest, for a template of unit length.
    """

    mean: float
    u_mean: float
    v_mean: float
    norm: float
    u_share: float
    v_share: float
    uu: float
    uv: float
    vv: float


@compiled
def blank_template() -> Template:
    rows = np.zeros((7, _OUTER), np.int32)
    quads = np.zeros(PATCH_PX * PATCH_PX, np.int32)
    return Template(rows[0], rows[1], rows[2], quads, rows[3], rows[4], rows[5], rows[6])


@inlined
def warp_patch(
    patch: Array, centre: Array, warp: Array, smear_u: float, smear_v: float, out: Template
) -> Moments:
    """Fill `out` with the patch as seen through `warp` (4,), and averaged along the smear."""
    _pack_quads(patch, out.quads)
    steps = min(int(math.hypot(smear_u, smear_v) / 1.8) + 1, 7)
    for at in range(_OUTER):
        out.sums[at] = 0
    for step in range(steps):
        share = (step + 0.5) / steps - 0.5
        u, v = share * smear_u - RADIUS - 1, share * smear_v - RADIUS - 1
        x, y = centre[0] + warp[0] * u + warp[1] * v, centre[1] + warp[2] * u + warp[3] * v
        _add_view(x, y, warp, out)
    sums, middle = out.sums, out.sums[(RADIUS + 1) * _FIRST]
    scale = np.float32(_LEVEL / _PIXEL / steps)
    for at in range(_INNER):
        weight = scale * np.float32(_IS_INNER[at])
        out.values[at] = _scaled(sums[at + _FIRST] - middle, weight)
        out.by_u[at] = _scaled(sums[at + _FIRST + 1] - sums[at + _FIRST - 1], weight)
        out.by_v[at] = _scaled(sums[at + _FIRST + _ROW] - sums[at + _FIRST - _ROW], weight)
    return _moments(out)


@inlined
def _scaled(value: int, factor: np.float32) -> np.int32:
    return np.int32(np.rint(np.float32(np.int32(value)) * factor))


@inlined
def _pack_quads(patch: Array, quads: Array) -> None:
    """Each pixel with the three to its right and below, so that one load interpolates."""
    flat = patch.flat
    for at in range(PATCH_PX * (PATCH_PX - 1) - 1):
        below = flat[at + PATCH_PX] | flat[at + PATCH_PX + 1] << 8
        quads[at] = flat[at] | flat[at + 1] << 8 | below << 16


@inlined
def _add_view(first_x: float, first_y: float, warp: Array, out: Template) -> None:
    """Add the patch's values on a grid that starts at a pixel, in steps of `warp`."""
    x0, y0 = np.int32(first_x * _PIXEL + 128), np.int32(first_y * _PIXEL + 128)  # rounds to 1/256
    xu, xv = np.int32(warp[0] * _PIXEL), np.int32(warp[1] * _PIXEL)
    yu, yv = np.int32(warp[2] * _PIXEL), np.int32(warp[3] * _PIXEL)
    least, most = np.int32(0), np.int32((PATCH_PX - 1) * _PIXEL - 1)
    places, weights = out.places, out.weights
    for at in range(_OUTER):
        x = min(max(np.int32(x0 + xu * _COLUMNS[at] + xv * _ROWS[at]), least), most)
        y = min(max(np.int32(y0 + yu * _COLUMNS[at] + yv * _ROWS[at]), least), most)
        places[at] = (y >> 16) * PATCH_PX + (x >> 16)
        weights[at] = (x >> 8 & 255) | (y & 255 << 8)
    for at in range(_OUTER):
        places[at] = out.quads[np.uint32(places[at])]
    for at in range(_OUTER):
        quad, right, down = places[at], weights[at] & 255, weights[at] >> 8 & 255
        top = (quad & 255) * (256 - right) + (quad >> 8 & 255) * right
        bottom = (quad >> 16 & 255) * (256 - right) + (quad >> 24 & 255) * right
        out.sums[at] += top * (256 - down) + bottom * down


@inlined
def _moments(template: Template) -> Moments:
    t = u = v = tt = tu = tv = uu = uv = vv = np.int32(0)
    for at in range(_INNER):
        a, b, c = template.values[at], template.by_u[at], template.by_v[at]
        t, u, v = np.int32(t + a), np.int32(u + b), np.int32(v + c)
        tt, tu, tv = np.int32(tt + a * a), np.int32(tu + a * b), np.int32(tv + a * c)
        uu, uv, vv = np.int32(uu + b * b), np.int32(uv + b * c), np.int32(vv + c * c)
    mean, u_mean, v_mean = t / AREA, u / AREA, v / AREA
    squares = tt - t * mean
    if not squares > _LEVEL**2:
        return Moments(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    u_share, v_share = (tu - t * u_mean) / squares, (tv - t * v_mean) / squares
    return Moments(
        mean,
        u_mean,
        v_mean,
        math.sqrt(squares),
        u_share,
        v_share,
        ((uu - u * u_mean) / squares - u_share * u_share) / 4,
        ((uv - u * v_mean) / squares - u_share * v_share) / 4,
        ((vv - v * v_mean) / squares - v_share * v_share) / 4,
    )


@inlined
def slide(
    image: Image, template: Template, moments: Moments, u: float, v: float, reach: float
) -> tuple[float, float, float]:
    """The pixel near (u, v) that fits the template best, and the correlation there (0 if none)."""
    determinant = moments.uu * moments.vv - moments.uv * moments.uv
    start_u, start_v, left, top = u, v, -1, -1
    for iteration in range(_ITERATIONS):
        inside_u = RADIUS <= u < image.shape[1] - RADIUS - 1
        if not (inside_u and RADIUS <= v < image.shape[0] - RADIUS - 1):
            break
        if (left, top) != (int(u) - RADIUS, int(v) - RADIUS):
            left, top = int(u) - RADIUS, int(v) - RADIUS
            _cut_window(image, left, top, template.window)
        spread, along, along_u, along_v = _compared(template, moments, u - int(u), v - int(v))
        if spread < _LEAST_SPREAD:
            break
        correlation = along / spread
        if iteration >= 2 and correlation < _HOPELESS:
            break
        gain = max(correlation, _TEMPERED) * spread * determinant
        du = (moments.vv * along_u - moments.uv * along_v) / gain
        dv = (moments.uu * along_v - moments.uv * along_u) / gain
        length = math.sqrt(du * du + dv * dv)
        u, v = u - du / max(length, 1.0), v - dv / max(length, 1.0)
        if not (u - start_u) ** 2 + (v - start_v) ** 2 <= reach * reach:
            break
        if length < (_CONVERGED_PX if iteration < _ITERATIONS - 1 else _NEARLY_CONVERGED_PX):
            return u, v, correlation
    return u, v, 0.0


@inlined
def _cut_window(image: Image, left: int, top: int, window: Array) -> None:
    middle = np.int32(image[top + RADIUS, left + RADIUS])  # keeps the sums small
    for row in range(SIDE + 1):
        for column in range(SIDE + 1):
            grey = np.int32(image[np.uint64(top + row), np.uint64(left + column)])
            window[row * _ROW + column] = grey - middle


@inlined
def _compared(
    template: Template, moments: Moments, right: float, down: float
) -> tuple[float, float, float, float]:
    """The window's length about its mean, and its parts along the unit template and its slopes."""
    unit = _LEVEL << 10
    w00, w01 = np.int32(unit * (1 - right) * (1 - down)), np.int32(unit * right * (1 - down))
    w10 = np.int32(unit * (1 - right) * down)
    w11, window = np.int32(unit - w00 - w01 - w10), template.window
    total = squares = by_value = by_u = by_v = np.int32(0)
    for at in range(_INNER):
        above = w00 * window[at] + w01 * window[at + 1]
        below = w10 * window[at + _ROW] + w11 * window[at + _ROW + 1]
        value = np.int32((np.int32(above + below + 512) >> 10) * _IS_INNER[at])
        total, squares = np.int32(total + value), np.int32(squares + value * value)
        by_value = np.int32(by_value + value * template.values[at])
        by_u = np.int32(by_u + value * template.by_u[at])
        by_v = np.int32(by_v + value * template.by_v[at])
    along = by_value - total * moments.mean
    along_u = (by_u - total * moments.u_mean - along * moments.u_share) / 2
    along_v = (by_v - total * moments.v_mean - along * moments.v_share) / 2
    spread = math.sqrt(max(squares - total * (total / AREA), 0.0)) / _LEVEL
    scale = 1 / (_LEVEL * moments.norm)
    return spread, along * scale, along_u * scale, along_v * scale
