"""The titles that people give to the columns of an edge list."""

import re
from collections.abc import Sequence

from replijax._core.files.delimited import Row, is_number

END = re.compile(
    r"(node|vertex)?(source|src|from|target|tgt|dst|dest|destination|to|start|end|head|tail|ego"
    r"|alter|first|second)(node|vertex)?(id|name)?|[uvij]"
    r"|(node|vertex|id|name|person|actor|player|user)+[12abij]"
)
# Nodes may be called "u" or "end", but hardly two of them as in one of these pairs.
SURE_PAIR = re.compile(r"sourcetarget|fromto|srcdst|node1node2")
WEIGHT = re.compile(r"(edge)?(weights?|w|value|strength|count)")
TIME = re.compile(r"t|ts|(unix|contact)?(time|ts|date)(stamp|step|time)?s?")


def is_title(kind: re.Pattern[str], title: str) -> bool:
    """Whether a title is of this kind, whatever its case and its punctuation."""
    return bool(kind.fullmatch(re.sub(r"[\W_]", "", title.lower())))


def ends_among(titles: Sequence[str]) -> list[int]:
    """The columns whose titles are usual for the end of an edge."""
    ends = [column for column, title in enumerate(titles) if is_title(END, title)]
    # Beside two other ends, "start" and "end" are the times of a contact.
    nodes = [column for column in ends if titles[column].lower() not in ("start", "end")]
    return nodes if len(nodes) == 2 else ends


def are_unmistakable(titles: Sequence[str]) -> bool:
    """Whether these are titles such as source and target, which make no likely edge."""
    return is_title(SURE_PAIR, "".join(titles[column] for column in ends_among(titles)))


def is_header(rows: list[Row]) -> bool:
    """Whether the first row holds titles: the usual ones, or words above a column of numbers."""
    first = rows[0].fields
    below = [row.fields for row in rows[1:]]
    if below and not first[0]:
        return True  # as above a column of row numbers
    if are_unmistakable(first):
        below = [fields for fields in below if fields != first]  # joined files repeat a header
    nodes = {name for fields in below for name in fields[:2]}
    if not any(map(is_number, first)) and not nodes & set(first[:2]):
        for column in range(len(first)):
            cells = [fields[column] for fields in below if len(fields) > column]
            if cells and all(map(is_number, cells)):
                return True
    unused = [column for column in ends_among(first) if first[column] not in nodes]
    return len(unused) >= (1 if are_unmistakable(first) else 2)


def are_numbered(titles: Sequence[str], rows: list[Row]) -> bool:
    """Whether the rows start with their numbers in a column that has no title, as R writes them."""
    return all(
        len(row.fields) > len(titles) and row.fields[0] == str(number)
        for number, row in enumerate(rows, 1)
    )
