"""Ending the program on Ctrl-C with one line and the code 130, whatever it was doing."""

import atexit
import os
import signal
import sys
from types import FrameType

EXIT_CODE = 130
_advice = [""]  # how the running command can be resumed


def advise(how_to_resume: str) -> None:
    """From now on, add these words to the report of an interrupt."""
    _advice[0] = how_to_resume and f"; {how_to_resume}"


def report() -> int:
    """Say that the command was interrupted, and give the exit code."""
    print(f"replijax: interrupted{_advice[0]}", file=sys.stderr, flush=True)
    return EXIT_CODE


class EndOnInterrupt:
    """Ctrl-C unwinds the block, so that drafts are removed, and then ends the process.

    Where an exception is unsafe or would be lost, and at a second Ctrl-C, it ends at once. That is
    no worse than a kill, which files and stores survive.
    """

    def __enter__(self) -> None:
        self._pressed = False
        self._left = False
        self._earlier_hook = sys.unraisablehook
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a shell may ignore it
            signal.signal(signal.SIGINT, self._on_signal)
            sys.unraisablehook = self._on_unraisable
            # In its last moments Python drops its handlers, and the signal would kill it.
            atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)

    def __exit__(self, *_: object) -> None:
        if self._pressed:  # a library may have turned the exception into another
            _end()
        self._left = True

    def _on_signal(self, _: int, frame: FrameType | None) -> None:
        # An extension module aborts if an exception arises while it is being set up.
        if self._pressed or self._left or _is_importing(frame):
            _end()
        self._pressed = True
        raise KeyboardInterrupt

    def _on_unraisable(self, failure: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception from a finaliser, or from JAX's hook on garbage collection."""
        if self._pressed:
            _end()
        self._earlier_hook(failure)


def _is_importing(frame: FrameType | None) -> bool:
    while frame is not None and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


def _end() -> None:
    """Leave without Python's clearing up, which can crash while a thread is inside XLA."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        report()
        sys.stdout.flush()
    finally:
        os._exit(EXIT_CODE)
