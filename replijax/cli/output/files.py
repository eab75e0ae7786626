"""The files that a command writes: checked before the work, and written whole or not at all."""

import argparse
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import replijax as rx
from replijax._core.errors import InputError
from replijax.storage import paths
from replijax.storage.paths import StrPath

if TYPE_CHECKING:  # Matplotlib is slow to import, and a command may draw nothing
    from replijax.plot.style import Panels

MAX_PANELS = 12


class Outputs:
    """The paths that were asked for, by the name of their option."""

    def __init__(self, options: argparse.Namespace, **suffixes: Collection[str]) -> None:
        self._began = time.perf_counter()
        self._written: list[StrPath] = []
        self._displaced: list[paths.KeptElsewhereError] = []
        self.paths = {
            name: _checked(getattr(options, name), allowed)
            for name, allowed in suffixes.items()
            if getattr(options, name) is not None
        }
        if len({Path(path).resolve() for path in self.paths.values()}) < len(self.paths):
            raise InputError("two outputs have the same path; give each its own")

    def write(self, name: str, writer: Callable[[StrPath], object]) -> None:
        """Call `writer` with the path of an option, if it was given."""
        if name not in self.paths:
            return
        try:
            writer(self.paths[name])
        except paths.KeptElsewhereError as error:  # the other outputs are still worth writing
            self._displaced.append(error)
            self._written.append(error.kept)
        else:
            self._written.append(self.paths[name])

    def draw(self, name: str, plotter: Callable[[], "Panels"]) -> None:
        """Save the figure of the axes that `plotter` returns, if the option was given."""

        def writer(path: StrPath) -> None:
            rx.plot.save(plotter(), path)

        self.write(name, writer)

    def report(self) -> None:
        """Print the time taken and the files written. Raises if one had to take another name."""
        print(f"time: {time.perf_counter() - self._began:.1f} s")
        print(f"wrote: {', '.join(map(str, self._written)) or 'nothing (see --out and --plot)'}")
        if self._displaced:
            raise OSError("; ".join(map(str, self._displaced)))


def _checked(path: StrPath, suffixes: Collection[str]) -> StrPath:
    """A store at a URL is checked as it is opened, which also comes before the work."""
    if paths.is_remote(path) and paths.is_store(path) and paths.STORE_SUFFIX in suffixes:
        return path
    return paths.check_writable(path, suffixes)


def state_in_words(strategies: Iterable[str], state: Iterable[float]) -> str:
    """Frequencies with their names on one line, as in "C 0.2500, D 0.7500"."""
    pairs = zip(strategies, state, strict=True)
    return ", ".join(
        f"{name} {value:{'.4f' if 0 <= value <= 1 else '.5g'}}" for name, value in pairs
    )


def check_drawable(sizes: Collection[int], option: str, fewest: int, most: int) -> None:
    """Refuse a plot of a grid with these axis lengths before the grid is computed."""
    if not fewest <= len(sizes) <= most:
        wanted = str(most) if fewest == most else f"{fewest} to {most}"
        raise InputError(f"{option} draws {wanted} axes, but {len(sizes)} were given")
    if len(sizes) == 3 and min(sizes) > MAX_PANELS:
        raise InputError(
            f"{option} draws a third axis as panels, at most {MAX_PANELS}, not {min(sizes)}; "
            "shorten one axis"
        )
