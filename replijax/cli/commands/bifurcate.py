"""Locate the bifurcations along a parameter: of one fixed point, or with --scan of all.

Give the parameter to follow a range, start:stop, and every other parameter one value.

examples:
  replijax bifurcate --scan --r 1:11 --rho 1.8 --plot scan.png --out scan.nc
  replijax bifurcate --scan --game matrix --matrix "0 1; 3 0" --group-size 20 --beta 2:5
  replijax bifurcate --r 8.9:9.1 --rho 1.8 --start D --plot branch.png
  replijax bifurcate --r 8:10 --rho 2 --start D --follow-fold rho 1.5:2.2 --fold-plot cusp.png
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import replijax as rx
from replijax._core.errors import InputError
from replijax.cli.options.model import add_start, read_model, start_from
from replijax.cli.options.parser import Parser, numbers
from replijax.cli.output.files import Outputs, state_in_words
from replijax.storage.paths import FILE_SUFFIXES, PICTURE_SUFFIXES

if TYPE_CHECKING:
    from replijax.results.branches import Branch

SCANNING = {
    "samples": "at how many values to solve for all the equilibria (default: 9)",
    "max_period": "the longest cycle to follow through flips (default: 8)",
    "resolution": "at how many values to sample the attractors (default: 201)",
    "starts": "from how many starts (default: three more than there are strategies)",
    "seed": "fixes the random starts (default: 0)",
    "threads": "worker threads (default: one a core)",
}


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
    scanning = parser.add_argument_group("scanning")
    scanning.add_argument(
        "--scan", action="store_true", help="find every branch, its cycles and the attractors"
    )
    parser.add_numbers(scanning, **SCANNING)
    parser.add_output_group(
        out=f"the branch or the scan, as {' or '.join(FILE_SUFFIXES)}",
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

    given = {it: getattr(options, it) for it in SCANNING if getattr(options, it) is not None}
    if options.scan and options.start:
        raise InputError("--scan finds its own starts; leave out --start")
    if given and not options.scan:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} needs --scan; add that")

    [(name, values)] = model.axes.items()
    call = model.deterministic, name, (float(values[0]), float(values[-1]))
    if options.scan:
        scan = rx.bifurcation_scan(
            *call, max_step=options.max_step, progress=options.progress, **given
        )
        outputs.write("out", lambda path: rx.save(scan, path))
        outputs.draw("plot", lambda: rx.plot.bifurcation_diagram(scan))
        print(scan)
        points = scan.bifurcations
    else:
        branch = rx.continuation(*call, start_from(options.start), max_step=options.max_step)
        outputs.write("out", lambda path: rx.save(branch.to_dataset(), path))
        outputs.draw("plot", lambda: rx.plot.bifurcation_diagram(branch))
        _summarise(branch)
        points = branch.bifurcations
    folds = [point for point in points if point.kind == "fold" and not point.cycle]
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
    print(f"{len(branch.stability)} points in {along}; stopped: {branch.stopped}")
    for point in branch.bifurcations:
        where = ", ".join(f"{name} = {point.parameters[name]:.9g}" for name in branch.parameters)
        coordinates = branch.population._coordinates
        state = state_in_words(coordinates.labels, coordinates.values(point.state))
        print(f"{point.kind} at {where} ({state}) {point.criticality}".rstrip())
    if not branch.bifurcations:
        print("no bifurcation")
