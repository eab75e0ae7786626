"""The `replijax` command. This file imports next to nothing, so that Ctrl-C is handled at once."""

import gc
import sys
from collections.abc import Sequence

from replijax.cli import interrupts


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for bad input, 1 for a system failure, 130 for Ctrl-C.

    Without `arguments` this is the program: it reads `sys.argv`, and Ctrl-C ends the process.
    """
    if arguments is not None:
        try:
            return _run(arguments)
        except KeyboardInterrupt:
            return interrupts.report()
    with interrupts.EndOnInterrupt():
        # Imports and tracing make millions of lasting objects, so garbage is collected seldom.
        gc.set_threshold(200_000, 50, 100)
        from replijax.cli.without_dask import hide_dask_unless_needed

        hide_dask_unless_needed(sys.argv[1:])
        try:
            return _run(sys.argv[1:])
        finally:
            gc.freeze()  # or Python looks for garbage among them once more as it exits


def _run(arguments: Sequence[str]) -> int:
    from replijax.cli import dispatch

    interrupts.advise("")
    return dispatch.run(list(arguments))
