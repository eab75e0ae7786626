"""The options with which several copies of a command join, through `jax.distributed`."""

import argparse
import contextlib
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from replijax._core import checks
from replijax._core.devices import interrupts
from replijax._core.errors import InputError
from replijax.cli.options.parser import Parser, number

BY_HAND = "--coordinator, --process-count and --process-index"
# With one of these, whoever started the process has chosen its GPUs.
DEVICE_VARIABLES = (
    "JAX_LOCAL_DEVICE_IDS",
    "CUDA_VISIBLE_DEVICES",
    "HIP_VISIBLE_DEVICES",
    "ROCR_VISIBLE_DEVICES",
)


def add_joining(parser: Parser) -> None:
    """`--distributed`, the three options that stand in for it, and `--local-devices`."""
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
    group.add_argument(
        "--local-devices",
        nargs="+",
        metavar="N",
        help="the GPUs that this process takes, from 0; give it where several share a node",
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
    # If this were left until the exit, the others would wait while process 0 draws, and time out.
    interrupts.on_another_thread(jax.distributed.shutdown)


def _join(options: argparse.Namespace) -> bool:
    """Start `jax.distributed`, and say whether that was asked for."""
    by_hand = (options.coordinator, options.process_count, options.process_index)
    if not options.distributed and by_hand == (None, None, None):
        if options.local_devices:
            raise InputError("--local-devices needs --distributed or --coordinator; add one")
        return False
    if options.scheduler:
        raise InputError("a sweep runs on --scheduler or in several processes; leave one out")
    devices = [
        checks.whole("--local-devices", number("--local-devices", word), 0)
        for word in options.local_devices or ()
    ]
    if by_hand == (None, None, None):
        try:
            _initialize(devices)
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
    # Only processes of this very machine can reach such a coordinator, so they share its GPUs.
    is_loopback = re.fullmatch(r"(localhost|127[.\d]+|\[::1\]):\d+", options.coordinator)
    if not devices and is_loopback and count > 1 and not any(map(os.getenv, DEVICE_VARIABLES)):
        devices = [index]
    _initialize(devices, options.coordinator, count, index, cluster_detection_method="deactivate")
    return True


def _initialize(devices: list[int], *arguments: Any, **settings: Any) -> None:
    """Call `jax.distributed.initialize`, so that SIGTERM and Ctrl-C still end the process."""
    jax.config.update("jax_enable_preemption_service", False)  # which would swallow SIGTERM
    if devices:
        settings["local_device_ids"] = devices
    # It waits for the others for minutes, and does not look for signals meanwhile.
    interrupts.on_another_thread(lambda: jax.distributed.initialize(*arguments, **settings))
