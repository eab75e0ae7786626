"""Find the attractors and the share of starts that each one draws.

With no axis, --plot draws a bar a basin and --map a slice of the simplex. With one axis, --plot
draws the shares along it; with two, the number of attractors.

examples:
  replijax basins --r 4 --rho 5 --starts 4096 --map basins.png --corners PC PD D
  replijax basins --r 1:11:64 --rho 1:8:64 --starts 256 --plot multistability.png
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

import replijax as rx
from replijax.cli.options.model import read_model
from replijax.cli.options.parser import Parser
from replijax.cli.output.files import Outputs, check_drawable, state_in_words
from replijax.results.blocks import flattened
from replijax.storage.paths import FILE_SUFFIXES, PICTURE_SUFFIXES

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr

NUMBERS = {
    "starts": "random starts a cell (default: 1024)",
    "seed": "fixes the starts (default: 0)",
    "tolerance": "distance from a fixed point that counts as converged (default: 1e-10)",
    "max_steps": "give up on a start after this many steps (default: 1000000)",
    "link_distance": "the most that an attractor moves between adjacent cells (default: 0.3)",
    "threads": "worker threads (default: one a core)",
}


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    parser.add_numbers(running, **NUMBERS)
    running.add_argument("--corners", nargs=3, metavar="NAME", help="the strategies of --map")
    parser.add_output_group(
        out=f"the data, as {' or '.join(FILE_SUFFIXES)}",
        plot="the shares of the basins, or the number of attractors",
        map="the basins on a triangle of the simplex, or on a space's first two coordinates",
    )
    parser.set_defaults(starts=1024, seed=0, link_distance=0.3)
    model, options = read_model(parser, arguments)
    outputs = Outputs(options, out=FILE_SUFFIXES, plot=PICTURE_SUFFIXES, map=PICTURE_SUFFIXES)
    if options.plot:
        check_drawable([len(values) for values in model.axes.values()], "--plot", 0, 2)
    if options.map and not model.without_axes()._coordinates.by_block:
        from replijax.plot._parts.triangle import corner_states  # which imports Matplotlib

        corner_states(options.corners, model.without_axes().strategies)
    settings = {name: getattr(options, name) for name in NUMBERS}
    result = rx.basins(model.deterministic, model.axes, progress=options.progress, **settings)
    outputs.write("out", lambda path: rx.save(result, path))
    outputs.draw("plot", lambda: rx.plot.draw(result))
    outputs.draw("map", lambda: rx.plot.basin_map(model.deterministic, options.corners))
    _summarise(flattened(result))
    outputs.report()


def _summarise(result: "xr.Dataset") -> None:
    for name in result.attractor.values:
        it = result.sel(attractor=name)
        if it.fraction.ndim:
            print(f"{name}: in {int((it.fraction > 0).sum()):,} of {it.fraction.size:,} cells")
        else:
            share = f"{float(it.fraction):.1%} +- {float(it.standard_error):.1%}"
            where = state_in_words(result.strategy.values, it.state.values)
            print(f"{name}: {share} of starts, {it.kind.item().replace('_', ' ')} at {where}")
    counts = ", ".join(map(str, np.unique(result.attractors)))
    print(f"attractors a cell: {counts}; unresolved starts: {float(result.unresolved.mean()):.1%}")
