"""The errors and warnings that replijax raises on purpose."""

import difflib
from collections.abc import Iterable

# What the literature calls some parameters, so that an error can suggest our name for each.
USUAL_SYMBOLS = {"N": "size", "Z": "size", "L": "side", "g": "group_size", "mu": "nu"}


class InputError(ValueError):
    """Raised for a value that cannot be used. The message names the value and the remedy.

    Example:
        >>> import replijax as rx
        >>> try:
        ...     rx.games.PunishingInstitutions(alpha=2)
        ... except rx.InputError as error:
        ...     print(error)
        alpha must be between 0 and 1, got 2
    """


class ConvergenceWarning(RuntimeWarning):
    """Warns that part of a result is not what was asked for. Its status says which, and why.

    Example:
        >>> import warnings
        >>> import replijax as rx
        >>> with warnings.catch_warnings(action="ignore", category=rx.ConvergenceWarning):
        ...     result = rx.sweep(rx.Replicator(rx.games.PublicGoods()), {}, max_steps=1)
        >>> result.status.item()
        'max_steps'
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not in `known`, with the nearest one suggested."""
    names = list(known)
    by_lower_case = {option.lower(): option for option in names}
    meant = str(name)
    if USUAL_SYMBOLS.get(meant) in names:
        meant = USUAL_SYMBOLS[meant]
    nearest = difflib.get_close_matches(meant.lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}")


def require_result(given: object, caller: str, maker: str, *variables: str) -> None:
    """Refuse anything but a Dataset with these variables, and say which call makes one."""
    held = getattr(given, "variables", None)
    if held is not None and all(name in held for name in variables):
        return
    got = f"a {type(given).__name__}" if held is None else f"one with {', '.join(held)}"
    hint = ""
    if hasattr(given, "strategies"):  # a game or a population
        hint = f"; run it first, as in {caller}({maker.split()[0]}(population, ...))"
    raise InputError(f"{caller} takes the result of {maker}, not {got}{hint}")
