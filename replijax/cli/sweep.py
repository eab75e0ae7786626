"""Compute a phase diagram over any parameters.

Give a parameter one value, values separated by spaces, or start:stop:count (both ends
included). Each parameter with several values is an axis.

examples:
  replijax sweep --r 1:11:500 --rho 1:8:500 --alpha 0.5 --plot phases.png --out phases.csv
  replijax sweep --r 1:11:200 --alpha 0:1:200 --rho 3 5 --no-wasteful --plot panels.pdf
"""

from collections.abc import Sequence

import xarray as xr

import replijax as rx
from replijax.cli.model import add_start, read_model, start_from
from replijax.cli.output import Outputs, check_drawable, draw_sweep
from replijax.cli.parser import Number, Parser
from replijax.files import DATA_SUFFIXES, PICTURE_SUFFIXES
from replijax.status import RESULTS

NUMBERS = {
    "steps": "run exactly this many steps (default: to convergence)",
    "average_last": "report the mean of this many last steps",
    "tolerance": "distance from the fixed point that counts as converged (default: 1e-10)",
    "max_steps": "give up on a cell after this many steps (default: 1000000)",
    "chunk_size": "cells in one piece of work (default: about a second's worth)",
    "threads": "worker threads (default: one a core)",
}


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    add_start(running)
    for name, help in NUMBERS.items():
        running.add_argument("--" + name.replace("_", "-"), action=Number, metavar="N", help=help)
    running.add_argument("--dtype", help="float64 (the default) or float32")
    writing = parser.add_argument_group("output")
    writing.add_argument("--out", metavar="FILE", help="the data, as .csv")
    writing.add_argument("--plot", metavar="FILE", help="the phase diagram, as .png, .pdf or .svg")
    writing.add_argument("--densities", metavar="FILE", help="one frequency map a strategy")
    writing.add_argument("--quiet", action="store_true", help="no progress bar")
    model, options = read_model(parser, arguments)

    outputs = Outputs(options, out=DATA_SUFFIXES, plot=PICTURE_SUFFIXES, densities=PICTURE_SUFFIXES)
    sizes = [len(values) for values in model.axes.values()]
    if options.plot:
        check_drawable(sizes, "--plot", 1, 3)
    if options.densities:
        check_drawable(sizes, "--densities", 2, 2)
    result = rx.sweep(
        model.population,
        model.axes,
        start=start_from(options.start),
        dtype=options.dtype,
        progress=False if options.quiet else None,
        **{name: getattr(options, name) for name in NUMBERS},
    )
    outputs.write("out", lambda path: rx.save(result, path))
    outputs.draw("plot", lambda: draw_sweep(result))
    outputs.draw("densities", lambda: rx.plot.densities(result))
    summarise(result)
    outputs.report()


def summarise(result: xr.Dataset) -> None:
    """Print the grid, the share of each phase and the count of unconverged cells."""
    cells, done = result.status.size, result.status.isin(RESULTS)
    axes = " x ".join(f"{size} {dim}" for dim, size in result.status.sizes.items())
    print(f"{result.game}, {result.population}: {cells:,} cells" + (f" ({axes})" if axes else ""))
    shares = {
        name: float((done & (result.phase == name)).mean()) for name in result.strategy.values
    }
    print("phases: " + ", ".join(f"{name} {share:.1%}" for name, share in shares.items()))
    print(f"unconverged cells: {cells - int(done.sum()):,}")
