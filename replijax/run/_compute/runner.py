"""Extending a record of each point's orbit, in calls that are short enough for Ctrl-C.

This needs every digit, so it runs in float64. A task on plain frequencies stays on an accelerator,
unless it has too few points left. Any other goes to the CPU.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from replijax._core.devices import backend
from replijax._core.devices.profile import HOST
from replijax.run._compute import blocks
from replijax.run._compute.batches import overwrite, rows_of
from replijax.run._compute.blocks import Points, Task

Record = TypeVar("Record", bound=tuple)

PLAIN_BLOCKS_A_CALL = 16
FEW_LANES = 8  # a CPU takes as long for a narrower block
# A step with its tangents and its summary is this many times the work of a bare one in logarithms.
# On plain frequencies it is less than that bare one.
LOG_SUMMARY_COST = 3


@dataclasses.dataclass(frozen=True)
class Runner:
    """Calls a task. If that extends a record, its settings are the steps to skip and to note."""

    batch: Points
    task: Task
    for_few: bool = False  # whether few points ever need this work, so that blocks are narrow

    def select(self, rows: np.ndarray) -> "Runner":
        """The same for some of the points."""
        return dataclasses.replace(self, batch=self.batch.select(rows))

    def pieces(self, steps: int, longest: int | None = None) -> list[int]:
        """These steps, as the numbers that take a block about a second each, or are `longest`."""
        length = min(blocks.piece_length(self._lanes * self._terms_a_step), longest or steps or 1)
        return [min(length, steps - done) for done in range(0, steps, length)]

    def until_closed(
        self,
        records: Record,
        most_steps: int,
        is_open: Callable[[Record], np.ndarray],
        longest: int | None = None,
    ) -> Record:
        """Follow each orbit for `most_steps` steps, or until its record is no longer open."""
        first, *later = self.pieces(most_steps, longest)
        records = self.call(records, skipped=0, followed=first)
        for steps in later:
            rows = np.flatnonzero(is_open(records))
            if not len(rows):
                break
            overwrite(records, rows, self.select(rows).call(rows_of(records, rows), 0, steps))
        return records

    def call(self, records: Record, skipped: int, followed: int) -> Record:
        """Take `skipped` steps of a map as a lead-in, and then note `followed` steps."""
        return self.run(records, (np.int32(skipped), np.int32(followed)), skipped + followed)

    def run(self, records: object, settings: tuple, steps: int) -> Any:
        """One call of any task, which is about as much work as these steps."""
        may_stay = self.task.takes_block and not backend.current_profile().on_cpu
        if may_stay and (layout := blocks.accelerator_layout(self.batch)):
            return blocks.run_in_layout(self.batch, records, self.task, settings, layout)
        capacity = blocks.LOG_POINTS_A_CALL
        if self.task.takes_block:
            capacity = PLAIN_BLOCKS_A_CALL * self._lanes
        work = (steps + 1) * self._terms_a_step
        layout = blocks.cpu_layout(self._lanes, capacity, work)
        with backend.exact_arithmetic():
            return blocks.run_in_layout(self.batch, records, self.task, settings, layout)

    @property
    def _lanes(self) -> int:
        dynamics = self.batch.population._dynamics
        if not self.task.takes_block:
            return blocks.log_lanes(dynamics)
        lanes = HOST.lanes(dynamics.table_size, float)
        return min(lanes, FEW_LANES) if self.for_few else lanes

    @property
    def _terms_a_step(self) -> int:
        in_logs = blocks.terms_a_step(self.batch.population._dynamics, tuned=False)
        return in_logs // LOG_SUMMARY_COST if self.task.takes_block else in_logs * LOG_SUMMARY_COST
