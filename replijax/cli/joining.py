"""The options with which several copies of a command join, through `jax.distributed`."""

import argparse
import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence

import jax

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.cli.parser import Parser

BY_HAND = "--coordinator, --process-count and --process-index"


def add_joining(parser: Parser) -> None:
    """`--distributed`, and the three options that stand in for it."""
    group = parser.add_argument_group(
        "several processes", "Run the same command in each. Only process 0 prints and draws."
    )
    group.add_argument(
        "--distributed",
        action="store_true",
        help="join the other processes of this SLURM job, MPI job or TPU pod",
    )
    group.add_argument(
        "--coordinator", metavar="HOST:PORT", help="or join at process 0's host, on a free port"
    )
    parser.add_numbers(
        group,
        process_count="with --coordinator: how many processes there are",
        process_index="with --coordinator: which one this is, from 0",
    )


@contextlib.contextmanager
def joined(prog: str, arguments: Sequence[str]) -> Iterator[None]:
    """Join the other processes, if asked to. All but the first keep quiet.

    It reads its options ahead of the rest: a user's file may start JAX, and then it is too late.
    """
    parser = Parser(prog=prog, add_help=False)
    add_joining(parser)
    parser.add_argument("--scheduler")
    parser.add_argument("--help", "-h", action="store_true")
    options = parser.read(arguments, partly=True)
    if options.help or not _join(options):
        yield
        return
    if jax.process_index() == 0:
        yield
    else:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError:
            raise SystemExit(2) from None  # process 0 has the same error, and prints it
    # Left until the exit, this would have the others wait while process 0 draws, and time out.
    jax.distributed.shutdown()


def _join(options: argparse.Namespace) -> bool:
    """Start `jax.distributed`, and say whether that was asked for."""
    by_hand = (options.coordinator, options.process_count, options.process_index)
    if not options.distributed and by_hand == (None, None, None):
        return False
    if options.scheduler:
        raise InputError("a sweep runs on --scheduler or in several processes; leave one out")
    if by_hand == (None, None, None):
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                f"--distributed found no job to join ({error}); start it with srun or mpirun, "
                f"or give {BY_HAND}"
            ) from error
        return True
    if None in by_hand:
        raise InputError(f"{BY_HAND} go together; give all three")
    port = re.fullmatch(r"[^/\s]+:(\d+)", options.coordinator)
    if not port or not 0 < int(port[1]) < 2**16:
        raise InputError(
            f"--coordinator takes HOST:PORT, as in node1:9876; got {options.coordinator!r}"
        )
    count = checks.whole("--process-count", options.process_count, 1)
    index = checks.whole("--process-index", options.process_index, 0, count - 1)
    jax.distributed.initialize(
        options.coordinator, count, index, cluster_detection_method="deactivate"
    )
    return True
