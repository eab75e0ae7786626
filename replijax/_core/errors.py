"""The errors and warnings that replijax raises on purpose."""

import difflib
from collections.abc import Iterable

USUAL_SYMBOLS = {"N": "size", "Z": "size", "L": "side", "g": "group_size", "mu": "nu"}


class InputError(ValueError):
    """A value that cannot be used. The message names the value and the remedy."""


class ConvergenceWarning(RuntimeWarning):
    """Part of a result is not what was asked for. Its status says which part, and why."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not in `known`, with the nearest one suggested."""
    names = list(known)
    by_lower_case = {option.lower(): option for option in names}
    meant = USUAL_SYMBOLS[str(name)] if USUAL_SYMBOLS.get(str(name)) in names else str(name)
    nearest = difflib.get_close_matches(meant.lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}")
