"""Describe a saved or unfinished result.

examples:
  replijax info run.zarr
  replijax info s3://bucket/run.zarr
  replijax info run.zarr --config > again.toml
"""

import json
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from replijax.cli.parser import Parser
from replijax.cli.summary import print_summary
from replijax.cli.toml_files import as_toml
from replijax.results.provenance import FORMAT
from replijax.storage._backends.base import Place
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
    place = locate(options.result)
    if options.config:
        from replijax.cli.repeating import options_of  # these import JAX and xarray
        from replijax.storage.files import open_lazily

        with open_lazily(place) as saved:
            print(as_toml(options_of(saved), getattr(sys.stdout, "encoding", None)))
        return
    layout = Layout.of(place)
    attributes = _describe_own_store(layout) if layout else _describe_any(place)
    for group in (it for it in ("parameters", "settings", "versions") if it in attributes):
        entries = json.loads(attributes[group]).items()
        words = (f"{k}={textwrap.shorten(str(v), 70)}" for k, v in entries if v is not None)
        print(f"{group}: {', '.join(words)}")
    print(f"format version: {attributes[FORMAT]}")


def _describe_own_store(layout: Layout) -> Mapping:
    """Print the summary from the tallies, and the axes. Gives the attributes."""
    import zarr

    unexplained_gaps(layout.place, layout)  # which refuses a store that has lost an axis
    tally = census(layout, None)
    true_names = layout.true_names
    dims = dict.fromkeys(dim for array in layout.arrays.values() for dim in array.dims)
    store = layout.place.for_zarr()
    try:
        axes = {dim: zarr.open_array(store, path=dim, mode="r", zarr_format=3) for dim in dims}
        strategies = np.asarray(axes["strategy"][:]).tolist()
        lines = [_axis_in_words(true_names.get(dim, dim), axis) for dim, axis in axes.items()]
    except DECODING_ERRORS as error:
        raise damaged(layout.place) from error
    sizes = {true_names.get(dim, dim): axes[dim].shape[0] for dim in layout.status.dims}
    print_summary(layout.attributes, sizes, strategies, "fixation" in layout.arrays, tally)
    print("\n".join(lines))
    return layout.attributes


def _describe_any(place: Place) -> Mapping:
    """The same for any result, through xarray, which is slow to import."""
    from replijax.cli.results import is_sweep, summarise
    from replijax.storage import records
    from replijax.storage.files import load_from

    result = load_from(place)
    result = result.assign_attrs(
        {"game": "some game", "population": "some population"} | result.attrs
    )
    if is_sweep(result) and "strategy" in result.indexes and "strategy" in result.dims:
        summarise(result)
    else:
        held = records.from_dataset(result)
        what = (
            ", ".join(map(str, result))
            if hasattr(held, "dims")
            else textwrap.shorten(repr(held), 200)
        )
        print(f"{result.game}, {result.population}: {what}")
    for name, axis in result.indexes.items():
        print(_axis_in_words(str(name), axis.to_numpy()))
    return result.attrs


def _axis_in_words(name: str, axis: "np.ndarray | zarr.Array") -> str:
    """All of a short axis, or the ends of a long one, of which no more is read."""

    def values(part: slice) -> str:
        return " ".join(map(str, np.asarray(axis[part]).tolist()))

    length = axis.shape[0]
    if length <= SHOWN_VALUES:
        return f"{name}: {values(slice(None))}"
    return f"{name}: {values(slice(1))} ... {values(slice(-1, None))} ({length:,} values)"
