"""The colours, as readers with a colour vision deficiency see them."""

from itertools import combinations

import numpy as np
import pytest

from mosaik_ev.report import palette

# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISION = {
    "typical": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
STRATEGIES = ("uncontrolled", "off_peak", "even", "cheapest", "optimal", "rolling")
TOGETHER = {
    "power": [
        *(palette.GRID, palette.LOAD, palette.VEHICLES, palette.STORAGE, palette.GENERATORS),
        *(palette.RENEWABLES, palette.LOSSES, palette.OTHER, palette.FAILURE),
        palette.CUSTOMERS,
    ],
    "cases": [style.colour for style in palette.case_styles(STRATEGIES).values()],
}


def lab(colour, vision):
    rgb = np.array(list(bytes.fromhex(colour[1:]))) / 255
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    x, y, z = np.cbrt(TO_XYZ @ (VISION[vision] @ linear).clip(0, 1) / TO_XYZ.sum(axis=1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("vision", VISION)
@pytest.mark.parametrize("chart", TOGETHER)
def test_colours_that_share_a_chart_can_be_told_apart(chart, vision):
    close = [
        (one, other, round(distance))
        for one, other in combinations(TOGETHER[chart], 2)
        if (distance := np.linalg.norm(lab(one, vision) - lab(other, vision))) < 15  # CIE 1976
    ]
    assert close == []
