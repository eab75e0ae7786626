"""Compute the mean number of steps until a condition holds.

It is exact for moran and pairwise-comparison where the chain can be solved, and otherwise
simulated. Each parameter with several values is an axis.

examples:
  replijax waiting-time --population moran --size 30 --r 2:6:9 --start PC --until "PC<0.5" \\
      --plot lifetimes.png
  replijax waiting-time --game social-dilemma --population wright-fisher --size 100 --start D \\
      --until "C>=0.1"
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

import replijax as rx
from replijax.cli.options.model import add_start, read_model, start_from
from replijax.cli.options.parser import Parser
from replijax.cli.output.files import Outputs, check_drawable
from replijax.storage.paths import FILE_SUFFIXES, PICTURE_SUFFIXES

NUMBERS = {
    "precision": "the standard error to aim for, as a share of the time (default: 0.05)",
    "max_steps": "about the most steps to simulate in a cell (default: tens of seconds' worth)",
    "seed": "fixes the random numbers (default: 0)",
    "threads": "worker threads (default: one a core)",
}
MOST_LINES = 50


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    running.add_argument(
        "--until",
        metavar="CONDITION",
        required=True,
        help='such as "PC<0.5", or a strategy that must take over',
    )
    add_start(running)
    running.add_argument(
        "--method", default="auto", help="auto (the default), exact, direct or splitting"
    )
    parser.add_numbers(running, **NUMBERS)
    parser.set_defaults(precision=0.05)
    parser.add_output_group(
        out=f"the data, as {' or '.join(FILE_SUFFIXES)}", plot="the times with their errors"
    )
    model, options = read_model(parser, arguments, start_is_axis=True)
    outputs = Outputs(options, out=FILE_SUFFIXES, plot=PICTURE_SUFFIXES)
    if options.plot:
        check_drawable([len(values) for values in model.axes.values()], "--plot", 0, 3)
    result = rx.waiting_time(
        model.population,  # type: ignore[arg-type]
        start_from(options.start),
        options.until,
        model.axes | model.start_values,
        method=options.method,
        progress=options.progress,
        **{name: getattr(options, name) for name in NUMBERS},
    )
    assert isinstance(result, xr.Dataset)
    outputs.write("out", lambda path: rx.save(result, path))
    outputs.draw("plot", lambda: rx.plot.waiting_time(result))
    for index in list(np.ndindex(result.status.shape))[:MOST_LINES]:
        cell = result.isel(dict(zip(result.status.dims, index, strict=True)))
        where = "".join(f"{key} = {value.item()}: " for key, value in cell.coords.items())
        print(f"{where}{_in_words(cell)}")
    if result.status.size > MOST_LINES:
        print(f"and {result.status.size - MOST_LINES:,} more cells, which --out writes")
    outputs.report()


def _in_words(cell: xr.Dataset) -> str:
    status = cell.status.item()
    if status == "exact":
        return f"{cell.time:.7g} steps (exact)"
    if status in ("estimated", "doubtful"):
        doubt = ", doubtful" if status == "doubtful" else ""
        error = f"standard error {cell.standard_error:.2g}"
        return f"{cell.time:.4g} steps ({error}, {cell.method.item()}{doubt})"
    if status == "not_reached":
        return f"not reached; at least {cell.lower_bound:.3g} steps"
    if status == "not_certain" and np.isfinite(cell.conditional_time):
        chance = f"with probability {cell.probability:.4g}"
        return f"{chance}, and then in {cell.conditional_time:.4g} steps"
    return status.replace("_", " ")
