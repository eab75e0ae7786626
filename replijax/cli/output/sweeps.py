"""Summaries and pictures of a sweep, which may be far larger than memory."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

import replijax as rx
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import RESULTS, count_names
from replijax.cli.options.parser import Group, Parser, number
from replijax.cli.output.files import Outputs
from replijax.cli.output.summary import MASKED, print_summary
from replijax.results import blocks
from replijax.results.phases import Phases, coexistence_of
from replijax.spaces.coordinates import Coordinates
from replijax.storage._backends.targets import locate
from replijax.storage._store.layout import Layout
from replijax.storage._store.tallies import Tally, census
from replijax.storage.paths import StrPath

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr

    from replijax.plot.style import Panels

Naming = dict[str, Any]
"""The arguments of `rx.label_phases`."""

CELLS_A_READ = 1_000_000
MAX_PIXELS = 1500


def add_survival(group: Group) -> None:
    """The option `--survival`."""
    group.add_argument(
        "--survival",
        nargs="+",
        metavar="NAME=SHARE",
        help="call a cell NAME wherever NAME is above SHARE, even as a minority (as in C=0.05)",
    )


def add_coexistence(parser: Parser, group: Group) -> None:
    """The option `--coexistence`, unless a user's model has a parameter with that flag."""
    if not parser.has_option("--coexistence"):
        help = "name a phase by all who are above SHARE, such as C+D (as in 0.01)"
        group.add_argument("--coexistence", metavar="SHARE", help=help)


def phases_from(options: argparse.Namespace, coordinates: Coordinates) -> Phases:
    """Those that `--survival` or `--coexistence` asks for."""
    thresholds = {}
    for word in options.survival or []:
        name, equals, share = word.partition("=")
        if not equals:
            raise InputError(f"--survival takes NAME=SHARE, as in C=0.05; got {word!r}")
        thresholds[name] = number("--survival", share)
    given = getattr(options, "coexistence", None)
    return Phases.checked(coordinates, thresholds, given and number("--coexistence", given))


def _shown(result: xr.Dataset) -> list[str]:
    """The variables that a summary or a phase diagram reads."""
    return [*blocks.state_variables(result), "phase", "status"]


def has_phases(result: xr.Dataset) -> bool:
    """Whether a result still has all that a summary or a phase diagram needs."""
    return set(_shown(result)) <= set(result.data_vars)


def relabelled(result: xr.Dataset, naming: Naming) -> xr.Dataset:
    """The result with its phases named anew, if an option has asked for that."""
    return rx.label_phases(result, **naming) if naming else result


def _thinned(result: xr.Dataset, observable: str | None) -> xr.Dataset:
    """Read every k-th cell of a sweep, so that no axis is longer than a picture is wide."""
    from replijax.plot.style import shown_variable
    from replijax.storage.files import read, with_fixed_width_strings

    strides = {
        dim: -(-size // MAX_PIXELS)
        for dim, size in result.status.sizes.items()
        if dim != "replicate"
    }
    shown = _shown(result)
    if observable:
        one_cell = result.isel({dim: slice(1) for dim in strides})
        shown.append(shown_variable(blocks.view(one_cell), observable))
    kept = result[shown].isel({dim: slice(None, None, k) for dim, k in strides.items()})
    return with_fixed_width_strings(read(kept))


def summarise(
    result: xr.Dataset,
    naming: Naming | None = None,
    progress: bool | None = None,
    store: StrPath | None = None,
) -> None:
    """Print the summary of a sweep, from the tallies of its own `store` if those will do."""
    phases = Phases(blocks.coordinates_of(result)).names.tolist()
    layout = Layout.of(locate(store)) if store and not naming else None
    if layout:
        tally = census(layout, progress)
    else:
        tally = Tally()
        for part in _slabs(result, progress):
            status = part.status.values
            phase = relabelled(part, naming or {}).phase.values
            tally.statuses.update(count_names(status))
            tally.statuses[MASKED] += int(part.status.isnull().sum())
            found = phase[np.isin(status, RESULTS)]
            are_survivors = coexistence_of(result.attrs) is not None
            tally.phases.update(found.tolist() if are_survivors else count_names(found, phases))
    print_summary(result.attrs, result.status.sizes, phases, "fixation" in result, tally)


def _slabs(result: xr.Dataset, progress: bool | None) -> Iterator[xr.Dataset]:
    """Read a sweep in pieces along its first axis, so that it need not fit in memory."""
    from replijax.storage.files import read

    if not result.status.dims or not result.status.size:
        yield result
        return
    dim, length = next(iter(result.status.sizes.items()))
    rows = max(CELLS_A_READ * length // result.status.size, 1)
    with progress_bar(length, "row", progress) as bar:
        for first in range(0, length, rows):
            yield read(result[_shown(result)].isel({dim: slice(first, first + rows)}))
            bar.update(rows)


def draw_sweep(
    outputs: Outputs,
    option: str,
    result: xr.Dataset,
    naming: Naming,
    options: argparse.Namespace,
) -> None:
    """Write the phases to the path of `option`, and the densities, if they were asked for."""
    if not {option, "densities"} & outputs.paths.keys():
        return
    look = {name: getattr(options, name, None) for name in ("observable", "xscale", "yscale")}
    shown = relabelled(_thinned(result, look["observable"]), naming)

    def titled(axes: Panels) -> Panels:
        if shown.status.size < result.status.size:
            sample = f"{shown.status.size:,} of {result.status.size:,} cells, evenly sampled"
            np.asarray(axes).flat[0].figure.suptitle(sample, size="medium")
        return axes

    outputs.draw(option, lambda: titled(rx.plot.draw(shown, **look)))
    outputs.draw("densities", lambda: titled(rx.plot.densities(shown, **look)))
