"""Follow a fixed point along a parameter and locate its bifurcations.

Give the parameter to follow a range, start:stop, and every other parameter one value.

examples:
  replijax bifurcate --r 8.9:9.1 --rho 1.8 --start D --plot branch.png
  replijax bifurcate --r 8:10 --rho 2 --start D --follow-fold rho 1.5:2.2 --fold-plot cusp.png
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

import replijax as rx
from replijax._core.errors import InputError
from replijax.cli.model import add_start, read_model, start_from
from replijax.cli.output import Outputs, state_in_words
from replijax.cli.parser import Parser, numbers
from replijax.storage.paths import FILE_SUFFIXES, PICTURE_SUFFIXES

if TYPE_CHECKING:
    from replijax.analysis.bifurcation._branches import Branch


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    add_start(running)
    parser.add_numbers(running, max_step="the longest step along the branch (default: 0.05)")
    running.add_argument(
        "--follow-fold",
        nargs=2,
        metavar=("NAME", "START:STOP"),
        help="follow the first fold in a second parameter, and find cusps",
    )
    parser.add_output_group(
        out=f"the branch, as {' or '.join(FILE_SUFFIXES)}",
        plot="the bifurcation diagram",
        fold_out="the curve of --follow-fold",
        fold_plot="its picture",
    )
    parser.set_defaults(max_step=0.05)
    model, options = read_model(parser, arguments, spans=True)
    if len(model.axes) != 1:
        raise InputError(
            f"give one parameter a range, as in --r 8.9:9.1; {len(model.axes)} have one"
        )
    outputs = Outputs(
        options,
        out=FILE_SUFFIXES,
        plot=PICTURE_SUFFIXES,
        fold_out=FILE_SUFFIXES,
        fold_plot=PICTURE_SUFFIXES,
    )
    if options.follow_fold:
        from replijax.analysis._spans import checked_span  # --help need not wait

        second = options.follow_fold[0].replace("-", "_")
        span = checked_span(
            model.deterministic,
            second,
            numbers("--follow-fold", options.follow_fold[1:], spans=True),
        )
    elif options.fold_out or options.fold_plot:
        raise InputError("--fold-out and --fold-plot need --follow-fold NAME START:STOP")

    [(name, values)] = model.axes.items()
    ends, start = np.asarray(values).tolist(), start_from(options.start)
    branch = rx.continuation(
        model.deterministic, name, (ends[0], ends[-1]), start, max_step=options.max_step
    )
    outputs.write("out", lambda path: rx.save(branch.to_dataset(), path))
    outputs.draw("plot", lambda: rx.plot.bifurcation_diagram(branch))
    _summarise(branch)
    folds = [point for point in branch.bifurcations if point.kind == "fold"]
    if options.follow_fold and folds:
        curve = rx.continue_fold(
            model.deterministic, folds[0], second, span, max_step=options.max_step
        )
        outputs.write("fold_out", lambda path: rx.save(curve.to_dataset(), path))
        outputs.draw("fold_plot", lambda: rx.plot.fold_curve(curve))
        _summarise(curve)
    elif options.follow_fold:
        print("there is no fold to follow")
    outputs.report()


def _summarise(branch: "Branch") -> None:
    along = " and ".join(branch.parameters)
    print(f"{len(branch.states)} points in {along}; stopped: {branch.stopped}")
    for point in branch.bifurcations:
        where = ", ".join(f"{name} = {point.parameters[name]:.9g}" for name in branch.parameters)
        print(
            f"{point.kind} at {where} ({state_in_words(branch.population.strategies, point.state)})"
        )
    if not branch.bifurcations:
        print("no bifurcation")
