"""A user's names as Matplotlib text, which reads dollar signs and a first underscore as markup."""

import functools
import re
from collections.abc import Sequence

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

_DOLLAR = re.compile(r"(?<!\\)\$")


def drawable(name: object) -> str:
    """A name as text that can always be drawn: valid math stays math, and the rest is literal.

    No unpaired dollar sign is left, so names are safe to join, with a space between them, once
    each has been through here.
    """
    if matplotlib.rcParams["text.usetex"] or not matplotlib.rcParams["text.parse_math"]:
        return str(name)  # the user has chosen other rules than mathtext's
    # Matplotlib looks for math in each line on its own.
    return "\n".join(map(_drawable_line, str(name).split("\n")))


@functools.lru_cache(maxsize=1024)
def _drawable_line(line: str) -> str:
    dollars = len(_DOLLAR.findall(line))
    if dollars == 0 or (dollars % 2 == 0 and _parses(line)):
        return line
    return _DOLLAR.sub(r"\\$", line)


def _parses(line: str) -> bool:
    try:
        MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True


def legend_handles(ax: Axes, drawn: Sequence[Artist]) -> list[Artist]:
    """The labelled artists that `ax` had already, then all of `drawn`.

    Left to find them itself, a legend skips each one whose label starts with an underscore.
    """
    return [*(it for it in ax.get_legend_handles_labels()[0] if it not in drawn), *drawn]
