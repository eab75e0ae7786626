"""Reading a list of edges, as people save one."""

import re
from typing import NamedTuple

import numpy as np

from replijax._core import checks
from replijax._core.delimited import SEPARATORS, Row, lines_of, number_in, rows_of
from replijax._core.errors import InputError
from replijax.populations.structure.graph import Graph, from_edges

END_TITLE = re.compile(
    r"(node|vertex)?(source|src|from|target|tgt|dst|dest|destination|to|start|end|head|tail|ego"
    r"|alter|first|second)(node|vertex)?(id|name)?|[uvij]"
    r"|(node|vertex|id|name|person|actor|player|user)+[12ab]"
)
WEIGHT_TITLE = re.compile(r"(edge)?(weights?|w|value|strength|count)")
SAYS_DIRECTED = re.compile(r"^\s*[#%] *(directed|asym)\b", re.IGNORECASE | re.MULTILINE)
MISSING = re.compile(r"|nan|n/a|null|#.*[!?A]", re.IGNORECASE)
NO_WEIGHT = "none"


class Columns(NamedTuple):
    """Where the two nodes stand, and the weight if there is one."""

    first: int
    second: int
    weight: int | None


def read(text: str, weight: str | None) -> Graph:
    """Each line has two nodes, then perhaps a weight. An edge may be listed in both directions."""
    if "\0" in text:
        raise InputError("the content is not text; save the edges as CSV or GraphML")
    titles, rows = _table(text, weight or "weight")
    if not rows:
        raise InputError("there are no edges; list two nodes a line")
    columns = _columns(titles, rows, weight)
    pairs, edges = _pairs(rows, columns), dict[tuple[object, object], float]()
    if SAYS_DIRECTED.search(text) and set(pairs) != {pair[::-1] for pair in pairs}:
        raise InputError(
            "a comment calls the graph directed; delete it, to use each edge both ways"
        )
    for (line, _), pair, value in zip(rows, pairs, _weights(rows, columns.weight), strict=True):
        if edges.setdefault(pair[::-1] if pair[::-1] in edges else pair, value) != value:
            raise InputError(
                f"line {line} gives the edge of {pair[0]} and {pair[1]} a second weight, so the "
                "graph is directed or has parallel edges; list each edge with one weight"
            )
    nodes = list(dict.fromkeys(node for pair in pairs for node in pair))
    nodes = sorted(nodes) if isinstance(nodes[0], int) else nodes
    number: dict[object, int] = {node: i for i, node in enumerate(nodes)}
    ends = np.array([(number[a], number[b]) for a, b in edges], np.int32)
    return from_edges(ends, np.array(list(edges.values())), nodes)


def _table(text: str, attribute: str) -> tuple[list[str] | None, list[Row]]:
    """The titles of the columns, if they have any, and the rows below them."""
    lines = lines_of(text, attribute)
    if len(lines) > 2 and not any(it in lines[0][1] for it in SEPARATORS):
        below = rows_of(lines[1:])
        if len(rows_of(lines[:1])[0][1]) != len(below[0][1]) and _is_header(below):
            lines = lines[1:]  # the first was the title of the whole
    rows = rows_of(lines)
    if not (rows and _is_header(rows)):
        return None, rows
    (_, titles), *rows = rows
    # R gives its column of row names no title.
    is_numbered = all(
        len(it) > len(titles) and it[0] == str(n) for n, (_, it) in enumerate(rows, 1)
    )
    return [""] * is_numbered + titles, rows


def _is_header(rows: list[Row]) -> bool:
    """Whether the first row holds titles: the usual ones, or words above a column of numbers."""
    first, below = rows[0][1], [fields for _, fields in rows[1:]]
    nodes = {name for fields in below for name in fields[:2]}
    if below and not first[0]:
        return True  # as above a column of row numbers
    for column in range(len(first) * all(number_in(it) is None for it in first)):
        cells = [fields[column] for fields in below if len(fields) > column]
        if cells and all(number_in(it) is not None for it in cells) and not nodes & set(first[:2]):
            return True
    return sum(_is_title(END_TITLE, it) and it not in nodes for it in first) >= 2


def _is_title(pattern: re.Pattern[str], title: str) -> bool:
    return bool(pattern.fullmatch(re.sub(r"[\W_]", "", title.lower())))


def _columns(titles: list[str] | None, rows: list[Row], weight: str | None) -> Columns:
    is_wanted = weight is None or weight.lower() != NO_WEIGHT
    if titles is None:
        if (width := max(len(fields) for _, fields in rows)) > 3:
            raise InputError(
                f"a line has {width} fields, where two nodes and a weight make 3; give the columns "
                "titles, and quote a name that holds the separator"
            )
        middles = {it[1] if len(it) == 3 and number_in(it[2]) is None else "" for _, it in rows}
        if len(rows) > 1 and len(middles) == 1 and (middle := middles.pop()):
            raise InputError(f"every line has {middle!r} between its two nodes; remove that")
        return Columns(0, 1, 2 if is_wanted and (width == 3 or weight) else None)
    if "type" in map(str.lower, titles) and any("directed" in map(str.lower, it) for _, it in rows):
        raise InputError("the graph is directed; export it as undirected, if that is the model")
    weighted = [i for i, it in enumerate(titles) if _is_title(WEIGHT_TITLE, it)]
    if weight is not None and is_wanted:
        weighted = [titles.index(checks.choice("column", weight, titles))]
    others = [i for i, it in enumerate(titles) if it and i not in weighted]
    ends = [i for i in others if _is_title(END_TITLE, titles[i])]
    ends = ends if len(ends) == 2 else others
    if len(ends) != 2:
        raise InputError(f"of the columns {titles}, title the two nodes' source and target")
    later = [titles[i] for i in others if i > ends[1]]
    if weight is None and not weighted and len(later) == 1 and number_in(rows[0][1][-1]):
        raise InputError(
            f"the column {later[0]!r} may be the weights; give weight={later[0]!r} if so, and "
            f"else weight={NO_WEIGHT!r}"
        )
    return Columns(ends[0], ends[1], weighted[0] if weighted and is_wanted else None)


def _pairs(rows: list[Row], columns: Columns) -> list[tuple]:
    """The two nodes of each row: as whole numbers if all are such, and else as written."""
    names: list[str] = []
    for line, fields in rows:
        pair = [fields[it] if it < len(fields) else "" for it in (columns.first, columns.second)]
        if any(map(MISSING.fullmatch, pair)):
            raise InputError(
                f"line {line} names only one node; list two a line, and start a title with #"
            )
        names += pair
    whole = {name: _whole(name) for name in set(names)}
    nodes = names if None in whole.values() else [whole[name] for name in names]
    return list(zip(nodes[::2], nodes[1::2], strict=True))


def _whole(name: str) -> int | None:
    """The number that a name is, also as "3.0" or "3e+00". A code such as "007" is none."""
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name):
        return int(name)
    value = number_in(name) if "." in name else None
    return int(value) if value is not None and value % 1 == 0 and abs(value) < 2**53 else None


def _weights(rows: list[Row], column: int | None) -> list[float]:
    if column is None:
        return [1.0] * len(rows)
    given = [fields[column] if column < len(fields) else "" for _, fields in rows]
    # A comma is surely a decimal mark only if no number has a point, and some are no thousands.
    with_commas = [it for it in given if "," in it]
    are_thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", it) for it in with_commas)
    if with_commas and (are_thousands or any("." in it for it in given)):
        raise InputError(f"the weight {with_commas[0]} is ambiguous; write it without a comma")
    values = []
    for (line, _), text in zip(rows, given, strict=True):
        if (value := number_in(text)) is None:
            raise InputError(
                f"line {line} has {text!r} for its weight; give a number, or "
                f"weight={NO_WEIGHT!r} to ignore that column"
            )
        values.append(value)
    return values
