"""Find where a strategy survives in half of the runs, with a 95% interval.

Give the parameter to search a range, start:stop. Any with several values is an axis, and gets a
threshold for each.

examples:
  replijax threshold --game public-goods --population lattice --side 100 --nu 0 --r 3:4.5 \\
      --survives C --steps 500
  replijax threshold --game social-dilemma --population moran --nu 0 --S -2:2 --T 0:2:9 \\
      --survives C --steps 100000 --plot line.png
"""

from collections.abc import Sequence

import numpy as np

import replijax as rx
from replijax._core.errors import InputError
from replijax.cli.options.model import add_start, read_model, start_from
from replijax.cli.options.parser import Parser
from replijax.cli.output.files import Outputs, check_drawable
from replijax.storage.paths import FILE_SUFFIXES, PICTURE_SUFFIXES

NUMBERS = {
    "steps": "the length of a run",
    "above": "the frequency above which it counts as present (default: 0)",
    "average_last": "judge by the mean of this many last steps",
    "runs": "runs for each threshold (default: 400)",
    "seed": "fixes the random numbers (default: 0)",
    "threads": "worker threads (default: one a core)",
}


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    running.add_argument("--survives", metavar="NAME", required=True, help="the strategy")
    add_start(running)
    parser.add_numbers(running, **NUMBERS)
    parser.set_defaults(above=0, runs=400)
    parser.add_output_group(
        out=f"the data, as {' or '.join(FILE_SUFFIXES)}", plot="the thresholds with their intervals"
    )
    model, options = read_model(parser, arguments, spans=True)
    if len(model.spans) != 1 or options.steps is None:
        raise InputError("give --steps, and one parameter a range, as in --r 3:4.5")
    [(name, span)] = model.spans.items()
    grid = {key: values for key, values in model.axes.items() if key != name}
    outputs = Outputs(options, out=FILE_SUFFIXES, plot=PICTURE_SUFFIXES)
    if options.plot:
        check_drawable([len(values) for values in grid.values()], "--plot", 0, 2)
    result = rx.threshold(
        model.population,  # type: ignore[arg-type]
        name,
        span,
        survives=options.survives,
        start=start_from(options.start),
        grid=grid,
        progress=options.progress,
        **{name: getattr(options, name) for name in NUMBERS},
    )
    outputs.write("out", lambda path: rx.save(result, path))
    outputs.draw("plot", lambda: rx.plot.threshold(result))
    for index in np.ndindex(result.estimate.shape):
        it = result.isel(dict(zip(result.estimate.dims, index, strict=True)))
        where = "".join(f"{key} = {value.item()}: " for key, value in it.coords.items())
        interval = f"{name} = {it.estimate:.6g} ({it.low:.6g} to {it.high:.6g})"
        found = interval if np.isfinite(it.estimate) else it.status.item().replace("_", " ")
        survives = f"; survives {it.survives.item()}" if it.survives.item() else ""
        print(f"{where}{found}{survives}")
    outputs.report()
