"""Lets the examples in docstrings draw without a window, and closes their figures."""

from collections.abc import Iterator

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures() -> Iterator[None]:
    """Close every figure that a test or an example left open."""
    yield
    plt.close("all")
