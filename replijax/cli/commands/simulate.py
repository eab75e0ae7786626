"""Run one population and draw or save its trajectory.

examples:
  replijax simulate --r 4 --rho 3.5 --steps 50 --plot trajectory.png
  replijax simulate --population wright-fisher --size 10000 --r 9 --rho 2 --steps 5000 --out run.csv
  replijax simulate --population lattice --r 4 --rho 3.47 --steps 2000 --animation run.gif
  replijax simulate --graph scale-free:300:2 --rule fermi --steps 50 --snapshot-plot end.png
"""

from collections.abc import Sequence

import numpy as np

import replijax as rx
from replijax._core import checks
from replijax._core.errors import InputError
from replijax.cli.options.classes import ClassFinder
from replijax.cli.options.model import add_observe, add_start, read_model, start_from
from replijax.cli.options.parser import Parser, numbers
from replijax.cli.output.files import Outputs, state_in_words
from replijax.cli.output.summary import model_in_words
from replijax.results import provenance
from replijax.results.blocks import flattened
from replijax.storage.paths import FILE_SUFFIXES, PICTURE_SUFFIXES

FRAMES = 101  # of an animation
MAX_PICTURES = 48


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    add_start(running)
    add_observe(running)
    parser.add_numbers(
        running,
        steps="how many steps (default: 1000)",
        seed="fixes the random numbers (default: 0)",
        record_every="steps between recorded frequencies (default: 1)",
    )
    parser.set_defaults(steps=1000, record_every=1)
    running.add_argument("--dtype", help="float64 (the default) or float32")
    running.add_argument("--snapshots", nargs="+", metavar="T", help="times to keep the sites at")
    parser.add_output_group(
        out=f"the data, as {' or '.join(FILE_SUFFIXES)}",
        plot="frequencies against time, as .png, .pdf or .svg",
        snapshot_plot="the lattice or network at the times of --snapshots, or else at the end",
        animation="the lattice or network in motion, as .gif or .mp4",
    )
    parser.add_scales()

    def add_memory() -> None:
        if not parser.has_option("--memory"):  # a user's parameter keeps its flag
            running.add_argument("--memory", metavar="NAME", help="draw it, and not the strategies")

    model, options = read_model(parser, arguments, add_last=add_memory)
    population = model.without_axes()
    steps = checks.step_count("steps", options.steps)

    memory = getattr(options, "memory", None)
    if memory is not None:
        checks.choice("memory", memory, population._dynamics.part_names)
    outputs = Outputs(
        options,
        out=FILE_SUFFIXES,
        plot=PICTURE_SUFFIXES,
        snapshot_plot=PICTURE_SUFFIXES,
        animation=(".gif", ".mp4"),
    )
    chosen = numbers("--snapshots", options.snapshots) if options.snapshots else np.array([steps])
    kept = chosen if options.snapshots or options.snapshot_plot else None
    if options.snapshot_plot and len(chosen) > MAX_PICTURES:
        raise InputError(
            f"--snapshot-plot draws at most {MAX_PICTURES} snapshots, not {len(chosen)}"
        )
    if options.animation:
        rx.plot.lattices.check_animation_path(options.animation)
        kept = np.union1d(
            chosen, np.linspace(0, checks.step_count("steps", steps, 1), FRAMES).round()
        )
    start = start_from(options.start)
    if isinstance(start, list):
        start = [population._chart.start_values(it) for it in start]
    result = rx.simulate(
        population,
        steps,
        seed=options.seed,
        start=start,
        record_every=options.record_every,
        snapshots=kept,
        observe=ClassFinder().observables(options.observe),
        dtype=options.dtype,
        progress=options.progress,
    )
    outputs.write("out", lambda path: rx.save(result, path))
    outputs.draw(
        "plot", lambda: rx.plot.trajectory(result, xscale=options.xscale, yscale=options.yscale)
    )
    outputs.draw(
        "snapshot_plot", lambda: rx.plot.snapshots(result, np.unique(chosen), memory=memory)
    )
    outputs.write("animation", lambda path: rx.plot.animate(result, path, memory=memory))
    print(f"{model_in_words(result.attrs)}: {steps:,} steps")
    what = "state" if population._coordinates.intervals else "frequencies"
    for state in np.atleast_2d(flattened(result).frequency.values[-1]):
        print(f"final {what}: {state_in_words(population.strategies, state)}")
    for name in provenance.observables(result.attrs):
        print(f"final {name}: {result[name].values[-1].round(6).tolist()}")
    outputs.report()
