import numpy as np
import pytest

import replijax as rx
from tests.models import mixed


def test_the_unstable_part_is_dashed_between_the_marked_folds():
    branch = rx.continuation(mixed(rho=2), "r", (8.9, 9.1), "D")
    lower, middle, upper, *marks = rx.plot.bifurcation_diagram(branch, "C").lines
    assert [line.get_linestyle() for line in (lower, middle, upper)] == ["-", "--", "-"]
    ends = middle.get_xdata()[[0, -1]]
    assert ends == pytest.approx([mark.get_xdata()[0] for mark in marks])


def test_hysteresis_and_boundaries_draw_their_data():
    scan = rx.hysteresis(mixed(), "r", [2, 4], "PD")
    np.testing.assert_array_equal(
        rx.plot.hysteresis(scan, "PD").lines[1].get_ydata(), scan.frequency[1, :, 2]
    )
    curves = rx.phase_boundaries(mixed(), {"r": (1, 2), "rho": (2, 4)}, resolution=2)
    [line] = rx.plot.boundaries(curves).lines
    np.testing.assert_array_equal(line.get_ydata(), curves.rho)
