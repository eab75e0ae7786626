"""Telling a user why a branch ends."""

import warnings

from replijax._core.errors import ConvergenceWarning
from replijax.results.branches import Branch

# The reasons for which a branch ends before it must, with their explanations.
EARLY_ENDS = {
    "stalled": "Newton's method failed even at the shortest step; the branch may end or be "
    "singular there",
    "max_points": "it reached max_points; raise that",
}
# The least serious first. Any other reason is more serious than these.
ORDINARY_ENDS = ("start", "range", "closed", "flip", "hopf")


def most_serious(ends: tuple[str, ...]) -> str:
    """Of the reasons for a branch's ends, that which a user most needs to know."""
    return max(ends, key=lambda it: (it in EARLY_ENDS, [*ORDINARY_ENDS, it].index(it)))


def parameters_in_words(branch: Branch, row: int) -> str:
    """The parameters at one point of a branch, as in "r = 8.5, rho = 2"."""
    return ", ".join(f"{name} = {values[row]:.9g}" for name, values in branch.parameters.items())


def warn_of_early_ends(branch: Branch) -> None:
    """Warn if a branch ends before it must."""
    for row, end in zip((0, -1), branch.ends, strict=True):
        if end in EARLY_ENDS:
            where = parameters_in_words(branch, row)
            message = f"the continuation stopped at {where}: {EARLY_ENDS[end]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
