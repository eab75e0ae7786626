"""Panels and captions that all the figures share."""

import json
import string

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

SYMBOLS = {"r": "$r$", "rho": r"$\rho$", "alpha": r"$\alpha$", "nu": r"$\nu$", "size": "$N$"}


def panels(rows: int, columns: int, width: float = 4.6, height: float = 3.8) -> np.ndarray:
    """The axes of a new figure, (rows, columns), lettered as the paper's panels are."""
    size = (width * columns, height * rows + 0.7)
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    for ax, letter in zip(axes.flat, string.ascii_lowercase, strict=False):
        ax.set_title(f"({letter})", loc="left", weight="bold")
    return axes


def parameter(result: xr.Dataset, name: str) -> float:
    """A fixed numeric parameter of a result."""
    return json.loads(result.attrs["parameters"])[name]


def setting(result: xr.Dataset, name: str) -> float:
    """A numeric setting of the call that made a result."""
    return json.loads(result.attrs["settings"])[name]


def values(result: xr.Dataset, *names: str) -> str:
    """Some fixed parameters, for a title."""
    return ", ".join(f"{SYMBOLS.get(it, it)} = {parameter(result, it):,.6g}" for it in names)


def held_fixed(result: xr.Dataset) -> str:
    """The one of rho and alpha that a plane does not vary."""
    return values(result, "alpha" if "rho" in result.dims else "rho")


def density(ax: Axes, strategy: str) -> None:
    """Label the vertical axis as a strategy's density."""
    ax.set(ylabel=rf"$m_\mathrm{{{strategy}}}$", ylim=(-0.03, 1.03))
