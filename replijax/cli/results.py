"""Summaries and pictures of a sweep, which may be far larger than memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

import replijax as rx
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import RESULTS, count_words
from replijax.cli.output import Outputs, check_drawable
from replijax.cli.parser import Group, number
from replijax.cli.summary import print_summary
from replijax.run.phases import checked_survival
from replijax.run.replicates import pool_replicates
from replijax.storage.layout import Layout
from replijax.storage.paths import StrPath
from replijax.storage.tallies import Tally, census
from replijax.storage.targets import locate

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr

    from replijax.plot.style import Panels

CELLS_A_READ = 1_000_000
MAX_PIXELS = 1500
SHOWN = ["frequency", "phase", "status"]


def add_survival(group: Group) -> None:
    """The option `--survival`."""
    group.add_argument(
        "--survival",
        nargs="+",
        metavar="NAME=SHARE",
        help="call a cell NAME wherever NAME is above SHARE, even as a minority (as in C=0.05)",
    )


def survival_from(words: Sequence[str] | None, strategies: Sequence[str]) -> dict[str, float]:
    """The value of `--survival`, checked."""
    thresholds = {}
    for word in words or []:
        name, equals, share = word.partition("=")
        if not equals:
            raise InputError(f"--survival takes NAME=SHARE, as in C=0.05; got {word!r}")
        thresholds[name] = number("--survival", share)
    return checked_survival(thresholds, strategies)


def is_sweep(result: xr.Dataset) -> bool:
    """Whether a result has all that a summary or a phase diagram needs."""
    return set(SHOWN) <= result.keys()


def relabelled(result: xr.Dataset, survival: dict[str, float]) -> xr.Dataset:
    """The result with its phases named by the thresholds of `--survival`, if there are any."""
    return rx.label_phases(result, survival) if survival else result


def _thinned(result: xr.Dataset) -> xr.Dataset:
    """Read every k-th cell of a sweep, so that no axis is longer than a picture is wide."""
    from replijax.storage.files import read, with_fixed_width_words

    strides = {
        dim: -(-size // MAX_PIXELS)
        for dim, size in result.status.sizes.items()
        if dim != "replicate"
    }
    kept = result[SHOWN].isel({dim: slice(None, None, k) for dim, k in strides.items()})
    return with_fixed_width_words(read(kept))


def summarise(
    result: xr.Dataset,
    survival: dict[str, float] | None = None,
    progress: bool | None = None,
    store: StrPath | None = None,
) -> None:
    """Print the summary of a sweep, from the tallies of its own `store` if those will do."""
    strategies = result.strategy.values.tolist()
    if store and not survival and (layout := Layout.of(locate(store))):
        tally = census(layout, progress)
    else:
        tally = Tally()
        for part in _slabs(result, progress):
            status, phase = part.status.values, relabelled(part, survival or {}).phase.values
            tally.statuses.update(count_words(status))
            tally.phases.update(count_words(phase[np.isin(status, RESULTS)], strategies))
    print_summary(result.attrs, result.status.sizes, strategies, "fixation" in result, tally)


def _slabs(result: xr.Dataset, progress: bool | None) -> Iterator[xr.Dataset]:
    """Read a sweep in pieces along its first axis, so that it need not fit in memory."""
    from replijax.storage.files import read

    if not result.status.dims:
        yield result
        return
    dim, length = next(iter(result.status.sizes.items()))
    rows = max(CELLS_A_READ * length // result.status.size, 1)
    with progress_bar(length, "row", progress) as bar:
        for first in range(0, length, rows):
            yield read(result[SHOWN].isel({dim: slice(first, first + rows)}))
            bar.update(rows)


def draw_sweep(
    outputs: Outputs, option: str, result: xr.Dataset, survival: dict[str, float]
) -> None:
    """Write the phases to the path of `option`, and the densities, if they were asked for."""
    if not {option, "densities"} & outputs.paths.keys():
        return
    shown = relabelled(_thinned(result), survival)

    def titled(axes: Panels) -> Panels:
        if shown.status.size < result.status.size:
            sample = f"{shown.status.size:,} of {result.status.size:,} cells, evenly sampled"
            np.asarray(axes).flat[0].figure.suptitle(sample, size="medium")
        return axes

    outputs.draw(option, lambda: titled(_phases(shown)))
    outputs.draw("densities", lambda: titled(rx.plot.densities(shown)))


def _phases(result: xr.Dataset) -> Panels:
    """Draw a sweep: lines for one axis, a phase diagram for two, and panels for a third."""
    from replijax.plot import style

    result = pool_replicates(result)
    dims = [dim for dim, size in result.status.sizes.items() if size > 1]
    check_drawable([result.sizes[dim] for dim in dims], "--plot", 1, 3)
    if len(dims) < 3:
        return (rx.plot.trajectory if len(dims) == 1 else rx.plot.phase_diagram)(result)
    shortest = min(reversed(dims), key=lambda dim: result.sizes[dim])
    panels = style.panels(None, result.sizes[shortest], size=(4.0, 3.4), columns=3)
    for i, (panel, value) in enumerate(zip(panels, result[shortest].values, strict=True)):
        rx.plot.phase_diagram(result.isel({shortest: i}), ax=panel)
        panel.set_title(style.setting(shortest, value))
    return panels
