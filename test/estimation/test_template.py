import numpy as np
import pytest

from gmmloc_ros.estimation.template import blank_template, slide, warp_patch
from gmmloc_ros.maps.structure import PATCH_PX


def aligned(image, start):
    patch, template = (
        np.ascontiguousarray(image[8 : 8 + PATCH_PX, 8 : 8 + PATCH_PX]),
        blank_template(),
    )
    moments = warp_patch(patch, np.array([16.0, 16.0]), np.eye(2).ravel(), 0.0, 0.0, template)
    return slide(image, template, moments, *start, 4.0)


def test_the_sums_hold_the_greatest_contrast_that_an_image_can_have():
    image = np.full((48, 48), 255, np.uint8)
    image[23:26, 23:26] = 0  # all but the middle is as far from it as can be
    u, v, correlation = aligned(image, (24.4, 23.7))
    assert (u, v) == pytest.approx((24, 24), abs=0.03) and 0.99 < correlation < 1.001


def test_a_faint_patch_is_found_as_exactly():
    rows, columns = np.mgrid[:48, :48]
    image = np.rint(100 + 4 * np.sin(columns / 1.5) * np.cos(rows / 2)).astype(np.uint8)
    u, v, correlation = aligned(image, (25.1, 23.2))
    assert (u, v) == pytest.approx((24, 24), abs=0.02) and correlation > 0.99
