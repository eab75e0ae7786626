"""Describe a saved or unfinished result.

example:
  replijax info run.zarr
"""

import json
import textwrap
from collections.abc import Sequence

import replijax as rx
from replijax._core.provenance import FORMAT
from replijax.cli.parser import Parser
from replijax.cli.results import is_sweep, summarise


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Print the model, the axes, the settings and how far the run has come."""
    parser.add_argument("result", help="a .zarr store or a .nc file")
    result = rx.load(parser.read(arguments).result)
    result = result.assign_attrs(
        {"game": "some game", "population": "some population"} | result.attrs
    )
    if is_sweep(result):
        summarise(result)
    else:
        print(f"{result.game}, {result.population}: {', '.join(map(str, result))}")
    for name, axis in result.indexes.items():
        values = axis.tolist()
        shown = (
            values
            if len(values) <= 8
            else [values[0], "...", values[-1], f"({len(values):,} values)"]
        )
        print(f"{name}: {' '.join(map(str, shown))}")
    for group in (it for it in ("parameters", "settings", "versions") if it in result.attrs):
        entries = json.loads(result.attrs[group]).items()
        words = (f"{k}={textwrap.shorten(str(v), 70)}" for k, v in entries if v is not None)
        print(f"{group}: {', '.join(words)}")
    print(f"format version: {result.attrs[FORMAT]}")
