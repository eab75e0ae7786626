"""Describe a saved or unfinished result.

examples:
  replijax info run.zarr
  replijax info s3://bucket/run.zarr
  replijax info run.zarr --config > again.toml
"""

import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from replijax.cli.configs.toml_files import as_toml
from replijax.cli.options.parser import Parser
from replijax.cli.output.summary import model_in_words, print_summary
from replijax.results.blocks import declared
from replijax.results.phases import Phases
from replijax.results.provenance import FORMAT, entries
from replijax.storage._backends.base import Backend
from replijax.storage._backends.targets import locate
from replijax.storage._store.inventory import unexplained_gaps
from replijax.storage._store.layout import Layout, damaged
from replijax.storage._store.packing import DECODING_ERRORS
from replijax.storage._store.tallies import census

if TYPE_CHECKING:
    import zarr

SHOWN_VALUES = 8


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Print the model, the axes, the settings and how far the run has come."""
    parser.add_argument("result", help="a .zarr store, a .zip of one or a .nc file, by path or URL")
    parser.add_argument(
        "--config", action="store_true", help="print only the config that repeats the result"
    )
    options = parser.read(arguments)
    backend = locate(options.result)
    if options.config:
        from replijax.cli.configs.repeating import options_of  # these import JAX and xarray
        from replijax.storage.files import open_lazily

        with open_lazily(backend) as saved:
            print(as_toml(options_of(saved), getattr(sys.stdout, "encoding", None)))
        return
    layout = Layout.of(backend)
    attributes = _describe_own_store(layout) if layout else _describe_any(backend)
    for group in ("parameters", "settings", "versions"):
        if group in attributes:
            given = {name: it for name, it in entries(attributes, group).items() if it is not None}
            words = (f"{name}={textwrap.shorten(str(it), 70)}" for name, it in given.items())
            print(f"{group}: {', '.join(words)}")
    print(f"format version: {attributes[FORMAT]}")


def _describe_own_store(layout: Layout) -> Mapping:
    """Print the summary from the tallies, and the axes. Gives the attributes."""
    import zarr

    unexplained_gaps(layout.backend, layout)  # which refuses a store that has lost an axis
    tally = census(layout, None)
    true_names = layout.true_names
    dims = dict.fromkeys(dim for array in layout.arrays.values() for dim in array.dims)
    store = layout.backend.for_zarr()
    try:
        axes = {dim: zarr.open_array(store, path=dim, mode="r", zarr_format=3) for dim in dims}
        coordinates = declared(layout.attributes)
        phases = Phases(coordinates).names if coordinates else np.asarray(axes["strategy"][:])
        lines = [_axis_in_words(true_names.get(dim, dim), axis) for dim, axis in axes.items()]
    except DECODING_ERRORS as error:
        raise damaged(layout.backend) from error
    sizes = {true_names.get(dim, dim): axes[dim].shape[0] for dim in layout.status.dims}
    print_summary(layout.attributes, sizes, phases.tolist(), "fixation" in layout.arrays, tally)
    print("\n".join(lines))
    return layout.attributes


def _describe_any(backend: Backend) -> Mapping:
    """The same for any result, through xarray, which is slow to import."""
    import xarray as xr

    from replijax.cli.output.sweeps import has_phases, summarise
    from replijax.storage import records
    from replijax.storage.files import load_from

    saved = load_from(backend)
    result = records.from_dataset(saved)
    attributes = {"game": "some game", "population": "some population"} | saved.attrs
    model = model_in_words(attributes)
    if not isinstance(result, xr.Dataset | xr.DataArray):
        print(f"{model}: {textwrap.shorten(repr(result), 200)}")
    elif has_phases(saved) and (
        declared(saved.attrs) or "strategy" in saved.indexes.keys() & saved.dims
    ):
        summarise(saved.assign_attrs(attributes))
    else:
        print(f"{model}: {', '.join(map(str, saved))}")
    for name, axis in saved.indexes.items():
        print(_axis_in_words(str(name), axis.to_numpy()))
    return attributes


def _axis_in_words(name: str, axis: "np.ndarray | zarr.Array") -> str:
    """All of a short axis, or the ends of a long one, of which no more is read."""

    def values(part: slice) -> str:
        return " ".join(map(str, np.asarray(axis[part]).tolist()))

    length = axis.shape[0]
    if length <= SHOWN_VALUES:
        return f"{name}: {values(slice(None))}"
    return f"{name}: {values(slice(1))} ... {values(slice(-1, None))} ({length:,} values)"
