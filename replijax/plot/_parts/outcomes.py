"""Sorting the cells of a sweep for a plot: by phase, by kind of motion, or by why there is none."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from replijax._core.errors import InputError
from replijax._core.status import OSCILLATIONS, RESULTS
from replijax.plot import palettes
from replijax.results import blocks
from replijax.results.phases import TOGETHER, Phases, coexistence_of, commonest
from replijax.results.replicates import pool_replicates
from replijax.spaces.starts import BETWEEN_ROLES

Layers = dict[str, tuple[np.ndarray, str]]
"""By its name in a plot, a mask of cells and their colour."""

HETEROCLINIC = "heteroclinic"  # a finding, though there is no long-run state to give
UNBOUNDED = "unbounded"  # likewise
WITHOUT_LONG_RUN = (HETEROCLINIC, UNBOUNDED)
MISSING = "missing"
MOST_PHASES = 100  # beyond the strategies


def words_in(values: object) -> np.ndarray:
    """An array as text. What `where` has masked becomes the empty word."""
    array = np.asarray(values)
    if array.dtype.kind == "U":
        return array
    codes, distinct = pd.factorize(array.ravel().astype(object))
    words = [f"{it:g}" if isinstance(it, float) else str(it) for it in distinct]
    return np.array([*words, ""])[codes].reshape(array.shape)  # the code of a gap is -1


def failures(status: np.ndarray) -> Layers:
    """The cells in which nothing was found, by the cause."""
    layers = {word: (status == word, color) for word, color in palettes.FAILURE_COLORS.items()}
    explained = [*RESULTS, *WITHOUT_LONG_RUN, *layers, ""]
    layers["not converged"] = (~np.isin(status, explained), palettes.UNCONVERGED_COLOR)
    layers[MISSING] = (status == "", palettes.MISSING_COLOR)
    return layers


def _usual_phases(result: xr.Dataset) -> list[str]:
    """Those that a sweep names by itself."""
    if coordinates := blocks.declared(result.attrs):
        return Phases(coordinates).names.tolist()
    return [str(name) for name in result.strategy.values]


def phase_colors(result: xr.Dataset) -> dict[str, str]:
    """A colour for each strategy, and then for each phase that is no strategy's name."""
    phases = words_in(result.phase)
    strategies = _usual_phases(result)
    if len(strategies) > len(palettes.OTHER_COLORS) and blocks.declared(result.attrs):
        strategies = [it for it in strategies if it in phases]  # few of so many ever occur
    others = set(phases[~np.isin(phases, [*strategies, ""])].tolist())
    if len(others) > MOST_PHASES:
        raise InputError(
            f"there are {len(others):,} phases, past the {MOST_PHASES} that a diagram can name; "
            "merge some, or draw a number with densities"
        )
    if coexistence_of(result.attrs) is not None:
        return _survivor_colors(result, sorted({*np.unique(phases).tolist()} - {""}))
    return palettes.colors([*strategies, *sorted(others)])


def _survivor_colors(result: xr.Dataset, phases: list[str]) -> dict[str, str]:
    """Each phase in a blend of the colours of those who survive in it."""
    coordinates = blocks.coordinates_of(result)
    groups = [it.strategies for it in coordinates.simplices.values()] or [coordinates.labels]
    own = palettes.colors(dict.fromkeys(name for group in groups for name in group))

    def members(phase: str) -> list[str]:
        # A strategy's own name may hold either sign, so the phase is searched and not split.
        padded = TOGETHER + phase.replace(BETWEEN_ROLES, TOGETHER) + TOGETHER
        names = {name: name.replace(BETWEEN_ROLES, TOGETHER) for name in own}
        return [own[name] for name, it in names.items() if TOGETHER + it + TOGETHER in padded]

    return dict(zip(phases, palettes.blends([members(it) for it in phases]), strict=True))


def regions(phase: np.ndarray, status: np.ndarray, colors: dict[str, str]) -> tuple[Layers, Layers]:
    """The cells of each finding, and those of each kind of failure. Every cell is in one."""
    oscillates = np.isin(status, OSCILLATIONS)
    rests = np.isin(status, RESULTS) & ~oscillates
    found = {name: (rests & (phase == name), color) for name, color in colors.items()}
    motions = {
        "oscillating": (oscillates, palettes.OSCILLATING_COLOR),
        HETEROCLINIC: (status == HETEROCLINIC, palettes.HETEROCLINIC_COLOR),
        UNBOUNDED: (status == UNBOUNDED, palettes.UNBOUNDED_COLOR),
    }
    for word, layer in motions.items():
        found[_unused(word, found)] = layer
    failed = failures(status)
    failed[MISSING] = (failed[MISSING][0] | (rests & (phase == "")), palettes.MISSING_COLOR)
    return found, failed


def _unused(word: str, names: Iterable[str]) -> str:
    """A strategy or a phase may itself be called "oscillating"."""
    return f"{word} cells" if word in names else word


def with_gaps(values: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """Values with gaps at the cells that hold only the state where their run was stopped."""
    return values.where(~result.status.isin(WITHOUT_LONG_RUN)) if "status" in result else values


def without_long_run_in(status: xr.DataArray) -> list[str]:
    """The statuses of that kind that occur."""
    return [word for word in WITHOUT_LONG_RUN if (status == word).any()]


def pooled_phases(result: xr.Dataset) -> xr.Dataset:
    """As `pool_replicates`, which names phases afresh, but a user's own phases are kept."""
    pooled = pool_replicates(result)
    if "replicate" not in result.dims:
        return pooled
    if "replicate" not in result.phase.dims:
        return pooled.assign(phase=result.phase)
    by_run = result.phase.transpose(..., "replicate")
    phases = words_in(by_run)
    if coexistence_of(result.attrs) is None and np.isin(phases, [*_usual_phases(result), ""]).all():
        return pooled
    # No rule is known that gives such a phase from a mean, so each cell has its commonest.
    return pooled.assign(phase=(by_run.dims[:-1], commonest(phases)))
