"""The progress bar of the drivers, and their notices of why they are waiting."""

import contextlib
import contextvars
import dataclasses
import math
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

QUIET_SECONDS = 1.0  # work that ends sooner shows no bar, unless one is asked for
LOG_SECONDS = 30.0  # between two lines of progress in a file or a pipe
TICK_SECONDS = 0.5  # between two drawings of a bar, while nothing finishes
COMPILING = "compiling"


@dataclasses.dataclass(eq=False)
class _Piece:
    """Some work that a thread has begun, and that its bar will count once it is whole."""

    units: int  # of the bar
    points: int  # that make it up
    points_done: float = 0


_piece: contextvars.ContextVar[_Piece | None] = contextvars.ContextVar("piece", default=None)
_open_bars: list[int] = []  # by their ids, and also those that are not shown
_compiling: list[object] = []  # one entry for each thread that waits for the compiler


class Bar(tqdm):
    """A bar that also moves while a piece of work is under way, and says when that compiles."""

    last_print_t: float

    def __init__(self, **settings: Any) -> None:
        self._pieces: list[_Piece] = []
        self._closed = threading.Event()
        self._ticker = threading.Thread(target=self._tick, name="replijax bar", daemon=True)
        super().__init__(**settings)

    def __enter__(self) -> "Bar":
        _open_bars.append(id(self))
        if not self.disable:
            self._ticker.start()
        return self

    def __exit__(self, *error: Any) -> None:
        _open_bars.remove(id(self))
        self._closed.set()
        if self._ticker.is_alive():
            self._ticker.join()
        super().__exit__(*error)

    @contextlib.contextmanager
    def piece(self, units: int, points: int | None = None) -> Iterator[None]:
        """Show what `advance` reports within this block, as a part of so many units."""
        piece = _Piece(units, points or units)
        token = _piece.set(piece)
        self._pieces.append(piece)
        try:
            yield
        finally:
            self._pieces.remove(piece)
            _piece.reset(token)

    @property
    def format_dict(self) -> dict[str, Any]:
        """What tqdm draws."""
        fields = super().format_dict
        ahead = int(sum(it.units * min(it.points_done / it.points, 1) for it in [*self._pieces]))
        if ahead:  # with no rate of its own, tqdm takes the mean one
            fields |= {"n": fields["n"] + ahead, "rate": None}
        return fields | ({"postfix": COMPILING} if _compiling else {})

    def _tick(self) -> None:
        while not self._closed.wait(TICK_SECONDS):
            now = time.time()
            if now >= max(self.start_t + self.delay, self.last_print_t + self.mininterval):
                self.refresh()
                self.last_print_t = now  # which also tells tqdm that there is a bar to wipe


class _LogLines(Bar):
    """A whole line now and then, for a file or a pipe, where a bar cannot be drawn over."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:  # anything else is for wiping the bar
            print(f"replijax: {self}", file=sys.stderr, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        """There is no bar to wipe."""


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Bar:
    """A bar on standard error. With `show=None` it appears only once the work proves long."""
    settings: dict[str, Any] = {"total": total, "initial": done, "unit": unit, "leave": False}
    settings |= {"unit_scale": total >= 1000, "disable": show is False}
    if _can_redraw(sys.stderr):
        return Bar(**settings, delay=0 if show else QUIET_SECONDS)
    line = "{n_fmt} of {total_fmt} {unit}s after {elapsed}, {remaining} to go{postfix}"
    timing = {"mininterval": LOG_SECONDS, "maxinterval": math.inf, "miniters": 1}
    settings |= timing | {"unit_scale": False, "delay": 0 if show else LOG_SECONDS}
    return _LogLines(**settings, bar_format=line)


def advance(points: float) -> None:
    """Report that so many more points of this thread's piece of work are done."""
    if piece := _piece.get():
        piece.points_done += points


@contextlib.contextmanager
def waiting_for_compiler() -> Iterator[None]:
    """Have the open bars say so. If there is none, a long wait gets a line that is then wiped."""
    with contextlib.ExitStack() as stack:
        _compiling.append(stack)
        stack.callback(_compiling.remove, stack)
        if not _open_bars and _can_redraw(sys.stderr):
            line = f"replijax: {COMPILING} for {{elapsed}}"
            stack.enter_context(Bar(bar_format=line, leave=False, delay=QUIET_SECONDS))
        yield


def _can_redraw(stream: object) -> bool:
    """Whether a line of the stream can be drawn over, as in a terminal or a notebook."""
    is_notebook = type(stream).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())


def notify(message: str) -> None:
    """Write a line on standard error, clear of any bar."""
    tqdm.write(f"replijax: {message}", file=sys.stderr)
