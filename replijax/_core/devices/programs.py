"""The compiled programs that are kept for another call, and when each is released.

JAX keeps a program for as long as its function lives, which for a kernel is for ever. Each program
takes tens of megabytes and hundreds of memory mappings, and Linux ends a process that has too many
of those. So a kernel gets a new jitted function for each kind of argument, and they are kept here.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from jax.tree_util import PyTreeDef

from replijax._core.devices import machine
from replijax._core.parameters import Parametrized, is_in_use, without_digest

MOST_PROGRAMS = 512
MOST_MAPPINGS = 0.5  # as a share of the memory mappings that the system allows a process
# A model that is out of use may be one that a loop builds anew each time, so this many of the
# latest such models keep their programs.
SPARED_MODELS = 4

Model = tuple[tuple[type, tuple], ...]
"""The class and the static fields of each game and population among a program's arguments."""


@dataclasses.dataclass(eq=False)
class Program:
    """A kernel for one kind of argument."""

    model: Model
    run: Callable[..., Any] | None = None  # once it is compiled; it takes no static arguments
    # Held while it is compiled, so that a second thread waits and does not do the same.
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)


_kept: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()  # the latest last
_lock = threading.Lock()


def program_for(key: Hashable, arguments: PyTreeDef) -> Program:
    """The program that is kept under `key`; or a new one, for which others may be released."""
    with _lock:
        program = _kept.get(key)
        if program is not None:
            _kept.move_to_end(key)
            return program
        program = Program(tuple(_models_in(arguments)))
        _kept[key] = program
        _release_models_that_are_gone()
        _release_the_oldest()
        return program


def count() -> int:
    """How many programs are kept."""
    return len(_kept)


def _models_in(tree: PyTreeDef) -> Iterator[tuple[type, tuple]]:
    node = tree.node_data()
    if node is not None and issubclass(node[0], Parametrized):
        yield node
    for child in tree.children():
        yield from _models_in(child)


def _release_models_that_are_gone() -> None:
    """A model is gone once one of its classes is out of use, or its code has been edited."""
    latest_first = dict.fromkeys(program.model for program in reversed(_kept.values()))
    # Models that differ only in the hash of their code are versions of one. The first seen wins.
    latest_version: dict[Model, Model] = {}
    gone = []
    for model in latest_first:
        unversioned = tuple((cls, without_digest(static)) for cls, static in model)
        latest_version.setdefault(unversioned, model)
        is_latest = latest_version[unversioned] == model
        if not is_latest or not all(is_in_use(cls) for cls, _ in model):
            gone.append(model)
    released = set(gone[SPARED_MODELS:])
    for key in [key for key, program in _kept.items() if program.model in released]:
        del _kept[key]


def _release_the_oldest() -> None:
    """Keep to `MOST_PROGRAMS`, and release a quarter of them if mappings are running short."""
    excess = len(_kept) - MOST_PROGRAMS
    if machine.share_of_mappings() > MOST_MAPPINGS:
        excess = max(excess, len(_kept) // 4)
    for _ in range(excess):
        _kept.popitem(last=False)
