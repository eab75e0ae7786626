"""Compute a phase diagram over any parameters.

Give a parameter one value, values separated by spaces, or start:stop:count (both ends
included; add :log for equal ratios). Each parameter with several values is an axis.

examples:
  replijax sweep --r 1:11:500 --rho 1:8:500 --alpha 0.5 --plot phases.png --out phases.csv
  replijax sweep --r 1:11:200 --alpha 0:1:200 --rho 3 5 --no-wasteful --plot panels.pdf
  replijax sweep --population lattice --side 64 --r 1:7:20 --rho 1:7:20 --steps 500 \\
      --average-last 100 --survival C=0.05 --plot lattice.png
  replijax sweep --population lattice --side 64 --rule aspiration --level 0:20:11 --r 1:7:13 \\
      --start stripes --steps 200 --coexistence 0.1 --plot survivors.png
  replijax sweep --r 1:11:2049 --rho 1:8:2049 --refine 5 --plot sharp.png
  replijax sweep --game matrix --matrix payoffs.csv "--matrix[1,0]" 0:5:50 --nu 1e-5:1e-1:50:log
  replijax sweep --r 2 6 --rho 5 5 --together r rho --start D PC --out four.csv
"""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax

import replijax as rx
from replijax._core.errors import InputError
from replijax.cli import interrupts
from replijax.cli.options.classes import ClassFinder
from replijax.cli.options.joining import add_joining, joined
from replijax.cli.options.model import Model, add_observe, add_start, read_model, start_from
from replijax.cli.options.parser import Group, Parser
from replijax.cli.output.files import Outputs, check_drawable
from replijax.cli.output.sweeps import (
    add_coexistence,
    add_survival,
    draw_sweep,
    phases_from,
    relabelled,
    summarise,
)
from replijax.cli.preloading import preloading
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._distribute.team import Team
from replijax.storage.paths import DATA_SUFFIXES, FILE_SUFFIXES, PICTURE_SUFFIXES, is_store

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
SUFFIXES = {"out": DATA_SUFFIXES, "plot": PICTURE_SUFFIXES, "densities": PICTURE_SUFFIXES}
NUMBERS = {
    "steps": "run exactly this many steps (default: to convergence, or the rare-mutation limit)",
    "average_last": "report the mean of this many last steps",
    "replicates": "independent runs a cell, for a stochastic population",
    "seed": "fixes the random numbers (default: 0)",
    "refine": "start from every 2^N-th value, and compute more only where neighbours differ",
    "refine_tolerance": "with --refine, the difference in frequency that counts (default: 0.1)",
    "tolerance": "distance from the fixed point that counts as converged (default: 1e-10)",
    "max_steps": "give up on a cell after this many steps (default: 1000000)",
    "chunk_size": "cells in one piece of work (default: about a second's worth)",
    "threads": "worker threads (default: one a core)",
}


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Parse, check, compute, write and summarise."""
    running = parser.add_argument_group("running")
    add_start(running)
    add_observe(running)
    parser.add_numbers(running, **NUMBERS)
    running.add_argument("--dtype", help="float64 (the default) or float32")
    running.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add_survival(running)
    parser.add_output_group(
        out=f"the data, as {' or '.join(FILE_SUFFIXES)}; or a .zarr store, which resumes",
        plot="the phase diagram, as .png, .pdf or .svg",
        densities="one frequency map a strategy",
    )
    parser.add_scales()
    add_joining(parser)
    with joined(parser.prog, arguments):
        with Team(alone=not jax.distributed.is_initialized()):  # a refusal in one stops them all
            model, options = read_model(
                parser,
                arguments,
                start_is_axis=True,
                add_last=lambda: _add_later_options(parser, running),
            )
            _check_options(model, options)
            start = start_from(options.start)
            phases = phases_from(options, model.population._coordinates)
            is_first = jax.process_index() == 0
            outputs = Outputs(options, **(SUFFIXES if is_first else {}))
        store = options.out if options.out and is_store(options.out) else None
        interrupts.advise(
            f"the finished cells are in {store}, and the same command resumes"
            if store
            else "nothing was kept; with --out run.zarr, the same command would resume"
        )
        draws = bool(outputs.paths.keys() - {"out"})
        with _connected(options.scheduler) as client, preloading(plots=draws):
            result = rx.sweep(
                model.population,
                model.axes | model.start_values,
                start=start,
                stationary=_is_stationary(options),
                observe=ClassFinder().observables(options.observe),
                # A store leaves out the thresholds, unless they have decided which cells it has.
                survival=phases.survival if options.refine else None,
                coexistence=phases.coexistence,
                dtype=options.dtype,
                store=store,
                client=client,
                progress=options.progress,
                **{name: getattr(options, name) for name in NUMBERS},
            )
    if not is_first:
        return
    naming = phases.settings if phases.survival else {}
    outputs.write("out", lambda path: None if store else rx.save(relabelled(result, naming), path))
    draw_sweep(outputs, "plot", result, naming, options)
    summarise(result, naming, options.progress, store)
    outputs.report()


def _add_later_options(parser: Parser, group: Group) -> None:
    """The options that give way to a user's parameter of the same name."""
    add_coexistence(parser, group)
    if not parser.has_option("--stationary"):
        help = "the exact stationary distribution of moran or pairwise-comparison, at its own --nu"
        group.add_argument("--stationary", dest="is_stationary", action="store_true", help=help)


def _is_stationary(options: argparse.Namespace) -> bool:
    return getattr(options, "is_stationary", False)


def _check_options(model: Model, options: argparse.Namespace) -> None:
    """Refuse, before the work, options that do not go with the model or with each other."""
    sizes = [len(values) for values in model.axes.values()]
    if options.plot:
        check_drawable(sizes, "--plot", 1, 3)
    if options.densities:
        check_drawable(sizes, "--densities", 2, 3)
    gives_nu = "population.nu" in map(model.population._full_name, model.given)
    is_limit = options.steps is None and not _is_stationary(options)
    if isinstance(model.population, BirthDeath) and is_limit and gives_nu:
        raise InputError(
            "--nu has no effect in the rare-mutation limit; give --steps to simulate, or "
            "--stationary to solve the whole chain"
        )


@contextlib.contextmanager
def _connected(address: str | None) -> Iterator["Client | None"]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install the extra: pip install '.[dask]'"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}; check the address") from error
    with client:
        yield client
