"""The work of a refined sweep: round after round of scattered cells, until none is wanted."""

import collections
import contextlib
import time
from collections.abc import Callable, Generator, Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from tqdm import tqdm

from replijax._core import checks
from replijax._core.status import Code, tally
from replijax.run._collect.memory import Memory
from replijax.run._distribute.team import Team
from replijax.run._plan import Outputs, Plan

if TYPE_CHECKING:
    from replijax.run._collect.store import Store

Workers: TypeAlias = Callable[
    [Iterable[np.ndarray]], Generator[tuple[np.ndarray, Outputs], None, None]
]
"""Computes pieces of work, each some cells by their flat numbers, and yields them as they end."""

SAVING_SECONDS = 5  # between writes to a store, which bounds the work that a kill loses
PIECES_A_ROUND = 16  # at least, so that no worker is idle for long


def check_fits(plan: Plan) -> None:
    """Refinement looks at the whole grid, so that must be in memory even beside a store."""
    remedy = "use fewer values, or leave out refine and stream it to a store"
    checks.fits_in_memory(f"refining {plan.grid.size:,} cells", 3 * plan.nbytes, remedy)


def refine(
    team: Team, sink: "Memory | Store", workers: Workers, piece_size: int, bar: tqdm
) -> tuple[collections.Counter[str], Outputs]:
    """Compute what matters, infer the rest, and write all to `sink`. Gives statuses and values."""
    plan = sink.plan
    refinement = plan.refinement
    assert refinement is not None
    is_writer = team.index == 0 or not sink.is_shared
    outputs = _earlier(team, sink)
    unsaved = set[int]()
    saved_at = time.monotonic()

    def save(chunks: Iterable[int]) -> None:
        if not is_writer:
            return
        for chunk in sorted(chunks):
            region = plan.chunks.region(chunk)
            sink.write(chunk, {name: values[region] for name, values in outputs.items()})
            unsaved.discard(chunk)

    try:
        while len(wanted := refinement.wanted(outputs, plan.phases, plan.grid.population._chart)):
            bar.total = (bar.total or 0) + len(wanted)
            size = min(piece_size, -(-len(wanted) // PIECES_A_ROUND))
            share = plan.grid.pieces(wanted, size)[team.index :: team.size]
            with contextlib.closing(workers(share)) as own:
                for cells, rows in team.pool(own):
                    at = np.unravel_index(cells, plan.grid.shape)
                    # The status goes last, so that Ctrl-C leaves no cell half done.
                    for name in sorted(rows, key="code".__eq__):
                        outputs[name][at] = rows[name]
                    unsaved.update(plan.chunks.holding(at))
                    bar.update(len(cells))
                    if sink.is_shared and time.monotonic() > saved_at + SAVING_SECONDS:
                        save(unsaved)
                        saved_at = time.monotonic()
    except BaseException:
        if sink.is_shared:
            with contextlib.suppress(OSError):  # the first error is the one to report
                save(unsaved)
        raise
    if (outputs["code"] == Code.PENDING).any() or unsaved or not sink.is_shared:
        refinement.fill(outputs, plan.grid.positions())
        save(range(len(plan.chunks)))
    return collections.Counter(tally(outputs["code"])), outputs


def _earlier(team: Team, sink: "Memory | Store") -> Outputs:
    """The whole grid, with the cells that an earlier call has left in a store."""
    outputs = sink.plan.blank_outputs()
    if isinstance(sink, Memory):
        return outputs
    found = team.gather(sink.read_finished() if team.index == 0 else {})[0]
    for chunk, values in found.items():
        for name, array in outputs.items():
            array[sink.plan.chunks.region(chunk)] = values[name]
    return outputs
