"""The processes that make one call together, and what they tell each other.

Collective operations time out, or hang, when one process is slow or has failed. So none of them
waits for work: a thread in each process exchanges whatever messages there are, in a round twice a
second, until every process has left.
"""

import collections
import math
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, Self, TypeVar

import jax

from replijax._core.devices import interrupts
from replijax._core.errors import InputError
from replijax._core.progress import notify
from replijax.run._distribute import collective

Item = TypeVar("Item")

ROUND_SECONDS = 0.5
QUIET_SECONDS = 10  # how long to wait for the others before saying so
INTERRUPT_SECONDS = 5  # how long a process waits after Ctrl-C for the others to learn of it
_ONE_TEAM_AT_A_TIME = threading.Lock()


class _Leaving(NamedTuple):
    """A process's last message."""

    error: Exception | None


class Team:
    """All the processes of `jax.distributed`, or this one alone, for the length of a `with`.

    An error inside the block in any of them is raised in all. None gets past the block until all
    have reached its end.
    """

    def __init__(self, alone: bool = False) -> None:
        self.index: int = 0 if alone else jax.process_index()
        self.size: int = 1 if alone else jax.process_count()
        self.cancelled = threading.Event()  # set when work had better stop
        self._outbox = collections.deque[object]()
        self._inboxes = [collections.deque[Any]() for _ in range(self.size)]
        self._changed = threading.Condition()
        self._hurry = threading.Event()  # while it is set, a round begins without a pause
        self._met = False  # whether all the processes have entered
        self._over = self.size == 1  # whether the rounds have ended
        self._failure: Exception | None = None

    def __enter__(self) -> Self:
        if self.size > 1:
            _let_sigterm_end_the_process()
            threading.Thread(target=self._run_rounds, name="replijax team", daemon=True).start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        # The others are told only of an error that began here. One that came from them may arrive
        # as itself, or as the cancellation that it caused.
        was_cancelled = self._failure is not None and isinstance(error, CancelledError)
        is_own = error is not None and error is not self._failure and not was_cancelled
        self._outbox.append(_Leaving(_for_others(error, self.index) if error and is_own else None))
        if isinstance(error, KeyboardInterrupt):
            self._wait_until(lambda: self._over or not self._met, INTERRUPT_SECONDS)
            return
        self._wait(lambda: self._over)
        if self._failure and not is_own:
            raise self._failure from self._failure.__cause__

    def gather(self, value: Item) -> list[Item]:
        """What each process gave here, in their order."""
        if self.size == 1:
            return [value]
        self._outbox.append(value)
        self._wait(lambda: bool(self._failure) or all(self._inboxes))
        self._stop_if_failed()
        return [inbox.popleft() for inbox in self._inboxes]

    def pool(self, items: Iterable[Item]) -> Generator[Item, None, None]:
        """The items of all the processes, as they come. `None` marks an end, so it is no item."""
        if self.size == 1:
            yield from items
            return
        unfinished = dict(enumerate(self._inboxes))

        def arrivals() -> Generator[Item, None, None]:
            self._stop_if_failed()
            for sender, inbox in list(unfinished.items()):
                while inbox and sender in unfinished:
                    item = inbox.popleft()
                    if item is None:
                        del unfinished[sender]
                    else:
                        yield item

        for item in items:
            self._outbox.append(item)
            yield from arrivals()
        self._outbox.append(None)
        while unfinished:
            self._wait(lambda: bool(self._failure) or any(unfinished.values()))
            yield from arrivals()

    def _stop_if_failed(self) -> None:
        if self._failure:
            raise self._failure

    def _wait(self, is_ready: Callable[[], bool]) -> None:
        """Wait until `is_ready()`. Meanwhile this process joins each round without a pause."""
        self._hurry.set()
        if not self._wait_until(is_ready, QUIET_SECONDS) and not self._met:
            notify(
                f"process {self.index} is waiting for the other processes to make the same "
                "call; to sweep in one of them alone, pass distributed=False"
            )
        self._wait_until(is_ready)
        self._hurry.clear()

    def _wait_until(self, is_ready: Callable[[], bool], seconds: float = math.inf) -> bool:
        """Whether it came true in time. The waits are short, so that Ctrl-C is heard on Windows."""
        deadline = time.monotonic() + seconds
        with self._changed:
            while not self._changed.wait_for(is_ready, interrupts.PATIENCE):
                if time.monotonic() >= deadline:
                    return False
        return True

    def _run_rounds(self) -> None:
        """Exchange messages in rounds, until all the processes have left."""
        present = self.size
        try:
            with _ONE_TEAM_AT_A_TIME:
                collective.meet()
                self._met = True
                while present:
                    self._hurry.wait(ROUND_SECONDS)
                    messages = [self._outbox.popleft() for _ in range(len(self._outbox))]
                    present -= self._deliver(collective.exchange(messages))
        except Exception as error:
            lost = ConnectionError(
                f"process {self.index} lost contact with the others, so one has probably died; "
                f"the same call resumes a store ({str(error).partition(chr(10))[0]})"
            )
            lost.__cause__ = error
            self._fail(lost)
        with self._changed:
            self._over = True
            self._changed.notify_all()

    def _deliver(self, by_sender: list[list[object]]) -> int:
        """Sort one round's messages, and count the processes that have left."""
        left = 0
        with self._changed:
            for inbox, messages in zip(self._inboxes, by_sender, strict=True):
                for message in messages:
                    if not isinstance(message, _Leaving):
                        inbox.append(message)
                        continue
                    left += 1
                    if message.error:
                        self._fail(message.error)
            self._changed.notify_all()
        return left

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self.cancelled.set()


def _let_sigterm_end_the_process() -> None:
    """Undo JAX's handler, which only notes the signal, so that `kill` and `scancel` work.

    It is installed from C++, so Python still reports the default. A user's own handler stays.
    """
    if interrupts.receives_interrupts() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _for_others(error: BaseException, index: int) -> Exception:
    """An error as the other processes raise it: of a kind that all of them can unpickle."""
    if isinstance(error, KeyboardInterrupt):
        return InterruptedError(f"process {index} was interrupted")
    for kind in (InputError, OSError):
        if isinstance(error, kind):
            return kind(f"in process {index}: {error}")
    return RuntimeError(f"process {index} failed with {type(error).__name__}: {error}")
