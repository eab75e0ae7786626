"""The progress bar of the drivers, and their notices of why they are waiting."""

import math
import sys
from typing import Any

from tqdm import tqdm

QUIET_SECONDS = 1.0  # work that ends sooner shows no bar, unless one is asked for
LOG_SECONDS = 30.0  # between two lines of progress in a file or a pipe


class _LogLines(tqdm):
    """A whole line now and then, for a file or a pipe, where a bar cannot be drawn over."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:  # anything else is for wiping the bar
            print(f"replijax: {self}", file=sys.stderr, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        """There is no bar to wipe."""


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> tqdm:
    """A bar on standard error. With `show=None` it appears only once the work proves long."""
    settings: dict[str, Any] = {"total": total, "initial": done, "unit": unit, "leave": False}
    settings |= {"unit_scale": total >= 1000, "disable": show is False}
    if _can_redraw(sys.stderr):
        return tqdm(**settings, delay=0 if show else QUIET_SECONDS)
    line = "{n_fmt} of {total_fmt} {unit}s after {elapsed}, {remaining} to go"
    timing = {"mininterval": LOG_SECONDS, "maxinterval": math.inf, "miniters": 1}
    settings |= timing | {"unit_scale": False, "delay": 0 if show else LOG_SECONDS}
    return _LogLines(**settings, bar_format=line)


def _can_redraw(stream: object) -> bool:
    """Whether a line of the stream can be drawn over, as in a terminal or a notebook."""
    is_notebook = type(stream).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())


def notify(message: str) -> None:
    """Write a line on standard error, clear of any bar."""
    tqdm.write(f"replijax: {message}", file=sys.stderr)
