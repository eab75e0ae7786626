"""When two spellings name the same node."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from replijax._core.errors import InputError
from replijax._core.files.delimited import number_in

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# A spreadsheet shows a number of 12 digits or more like this, and saves what it shows.
ROUNDED = re.compile(r"\d[.,]\d{5}E\+(1[1-9]|[2-9]\d)")


def key_of(node: object) -> str:
    """The text that a node is found by: the same for 3 and "3", and in either Unicode form."""
    return unicodedata.normalize("NFC", str(node))


def look_up(nodes: Iterable[object], given: Sequence[object]) -> list[int | None]:
    """The position in `given` of each node, or None. An exact spelling is preferred."""
    exact = {str(name): position for position, name in enumerate(given)}
    equal = {key_of(name): position for position, name in enumerate(given)}
    return [exact.get(str(node), equal.get(key_of(node))) for node in nodes]


def nodes_named(names: Iterable[str]) -> dict[str, int | str]:
    """The node that each name in a table means: a whole number if all are such, and else text.

    Of several spellings of one name, the first stands for all.
    """
    numbers = {name: whole_in(name) for name in dict.fromkeys(names)}
    for name in filter(ROUNDED.fullmatch, numbers):
        raise InputError(
            f"the node {name} is a long number that a spreadsheet has rounded, so that several "
            "nodes may have become one; save that column as text"
        )
    # Without a plain number beside them, names such as "1E3" and "2E4" are codes.
    are_codes = all(re.fullmatch(r"\d+[eE]\d+", name) for name in numbers)
    whole = {name: number for name, number in numbers.items() if number is not None}
    if len(whole) == len(numbers) and not are_codes:
        return dict(whole)
    spellings: dict[str, str] = {}
    nodes: dict[str, int | str] = {}
    for name in numbers:
        # R writes 100000 as 1e+05 in a column of reals, and in full in one of integers.
        is_twin = "e+" in name.lower() and name in whole and str(whole[name]) in numbers
        spelling = str(whole[name]) if is_twin else name
        nodes[name] = spellings.setdefault(key_of(spelling), spelling)
    return nodes


def whole_in(name: str) -> int | None:
    """The number that a name is, also as "3.0" or "1e+05". A code such as "007" is none."""
    if INTEGER.fullmatch(name):
        return int(name)
    value = number_in(name) if re.search("[.eE]", name) else None
    if value is None or value % 1 != 0 or abs(value) >= 2**53:
        return None
    return int(value)
