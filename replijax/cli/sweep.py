"""Compute a phase diagram over any parameters.

Give a parameter one value, values separated by spaces, or start:stop:count (both ends
included). Each parameter with several values is an axis.

examples:
  replijax sweep --r 1:11:500 --rho 1:8:500 --alpha 0.5 --plot phases.png --out phases.csv
  replijax sweep --r 1:11:200 --alpha 0:1:200 --rho 3 5 --no-wasteful --plot panels.pdf
  replijax sweep --population lattice --side 64 --r 1:7:20 --rho 1:7:20 --steps 500 \\
      --average-last 100 --survival C=0.05 --plot lattice.png
"""

from collections.abc import Sequence

import xarray as xr

import replijax as rx
from replijax.cli.model import add_start, read_model, start_from
from replijax.cli.output import Outputs, check_drawable, draw_sweep
from replijax.cli.parser import Parser, number
from replijax.errors import InputError
from replijax.files import FILE_SUFFIXES, PICTURE_SUFFIXES
from replijax.phases import checked_survival
from replijax.status import OSCILLATIONS, RESULTS

NUMBERS = {
    "steps": "run exactly this many steps (default: to convergence)",
    "average_last": "report the mean of this many last steps",
    "replicates": "independent runs a cell, for a stochastic population",
    "seed": "fixes the random numbers (default: 0)",
    "tolerance": "distance from the fixed point that counts as converged (default: 1e-10)",
    "max_steps": "give up on a cell after this many steps (default: 1000000)",
    "chunk_size": "cells in one piece of work (default: about a second's worth)",
    "threads": "worker threads (default: one a core)",
}


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    add_start(running)
    parser.add_numbers(running, **NUMBERS)
    running.add_argument("--dtype", help="float64 (the default) or float32")
    running.add_argument(
        "--survival",
        nargs="+",
        metavar="NAME=SHARE",
        help="call a cell NAME wherever NAME is above SHARE, even as a minority (as in C=0.05)",
    )
    parser.add_output_group(
        out=f"the data, as {' or '.join(FILE_SUFFIXES)}",
        plot="the phase diagram, as .png, .pdf or .svg",
        densities="one frequency map a strategy",
    )
    model, options = read_model(parser, arguments)

    outputs = Outputs(options, out=FILE_SUFFIXES, plot=PICTURE_SUFFIXES, densities=PICTURE_SUFFIXES)
    sizes = [len(values) for values in model.axes.values()]
    if options.plot:
        check_drawable(sizes, "--plot", 1, 3)
    if options.densities:
        check_drawable(sizes, "--densities", 2, 2)
    survival = checked_survival(_thresholds(options.survival or []), model.population.strategies)
    result = rx.sweep(
        model.population,
        model.axes,
        start=start_from(options.start),
        dtype=options.dtype,
        progress=options.progress,
        **{name: getattr(options, name) for name in NUMBERS},
    )
    if survival:
        result = rx.label_phases(result, survival)
    outputs.write("out", lambda path: rx.save(result, path))
    outputs.draw("plot", lambda: draw_sweep(result))
    outputs.draw("densities", lambda: rx.plot.densities(result))
    summarise(result)
    outputs.report()


def _thresholds(words: Sequence[str]) -> dict[str, float]:
    for word in words:
        if "=" not in word:
            raise InputError(f"--survival takes NAME=SHARE, as in C=0.05; got {word!r}")
    return {
        name: number("--survival", share) for name, share in (word.split("=", 1) for word in words)
    }


def summarise(result: xr.Dataset) -> None:
    """Print the grid, the share of each phase and the count of unconverged cells."""
    cells, done = result.status.size, result.status.isin(RESULTS)
    axes = " x ".join(f"{size} {dim}" for dim, size in result.status.sizes.items())
    print(f"{result.game}, {result.population}: {cells:,} cells" + (f" ({axes})" if axes else ""))
    shares = {
        name: float((done & (result.phase == name)).mean()) for name in result.strategy.values
    }
    print("phases: " + ", ".join(f"{name} {share:.1%}" for name, share in shares.items()))
    if oscillating := int(result.status.isin(OSCILLATIONS).sum()):
        print(f"oscillating cells, counted by their time average: {oscillating:,}")
    print(f"unconverged cells: {cells - int(done.sum()):,}")
