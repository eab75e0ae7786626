"""Reading a list of edges, as people save one."""

import re
import warnings

import numpy as np

from replijax._core.errors import InputError
from replijax._core.files.delimited import Row, is_number
from replijax.populations.structured.graphs import node_names
from replijax.populations.structured.graphs.files import columns, sheets
from replijax.populations.structured.graphs.files.columns import Columns
from replijax.populations.structured.graphs.graph import NO_WEIGHT, Graph, from_edges

SAYS_DIRECTED = re.compile(r"\s*[#%] *(directed|asym)\b", re.IGNORECASE)
NO_NAME = re.compile(rf"|n/a|{sheets.SPREADSHEET_ERROR}", re.IGNORECASE)
NO_NUMBER = re.compile(r"nan|na|null|<na>", re.IGNORECASE)  # missing only if the nodes are numbers
TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)

Node = int | str
Pair = tuple[Node, Node]


def read(sheet: sheets.Sheet, weight: str | None) -> Graph:
    """Each row has two nodes, and perhaps a weight. An edge may be listed in both directions."""
    header, rows = columns.split(sheet)
    if header is None:
        layout = columns.without_header(sheet, weight)
    else:
        layout = columns.by_titles(header, rows, weight)
    _refuse_totals(rows)
    # R quotes its titles and all names, so there a bare NA is a missing value.
    is_quoted = header is not None and f'"{header[layout.first]}"' in sheet.text
    pairs = _pairs(rows, layout, na_is_missing=is_quoted and '"NA"' not in sheet.text)
    nodes = _in_order([node for pair in pairs for node in pair])
    if header is None:
        _warn_of_unknown_header(rows[0], pairs)
    if columns.konect_kind(sheet) == "bip":
        pairs, nodes = _with_sides_apart(pairs, nodes)
    says_directed = any(SAYS_DIRECTED.match(line.text) for line in sheet.comments)
    if says_directed and set(pairs) != {pair[::-1] for pair in pairs}:
        raise InputError(
            "a comment calls the graph directed; delete it, to use each edge both ways"
        )
    are_counted = columns.counts_rows(weight, header) and layout.weight is None
    edges: dict[Pair, float] = {}
    for row, pair, value in zip(rows, pairs, _weights(rows, layout.weight), strict=True):
        edge = pair[::-1] if pair[::-1] in edges else pair
        if are_counted:
            edges[edge] = edges.get(edge, 0) + 1
        elif edges.setdefault(edge, value) != value:
            raise InputError(
                f"line {row.line} gives the edge of {pair[0]} and {pair[1]} a second weight, so "
                "the graph is directed or has parallel edges; list each edge with one weight. "
                "If a column holds the times of contacts, give the titles, such as '# t i j'"
            )
    number = {node: i for i, node in enumerate(nodes)}
    ends = np.array([(number[first], number[second]) for first, second in edges], np.int32)
    return from_edges(ends, np.array(list(edges.values()), float), nodes)


def _refuse_totals(rows: list[Row]) -> None:
    """A spreadsheet's sums below columns of numbered nodes would pass for an edge."""
    label, *sums = rows[-1].fields or [""]
    if not TOTAL.fullmatch(label) or not sums or not all(map(is_number, sums)):
        return
    if len(rows) > 1 and all(is_number(_cell(row, 1)) for row in rows):
        raise InputError(f"line {rows[-1].line} holds totals, which are no edge; delete it")


def _pairs(rows: list[Row], layout: Columns, na_is_missing: bool) -> list[Pair]:
    """The two nodes of each row."""
    names = [_cell(row, column) for row in rows for column in (layout.first, layout.second)]
    distinct = set(names)
    missing = set(filter(NO_NAME.fullmatch, distinct))
    words = {name for name in distinct - missing if node_names.whole_in(name) is None}
    if any(map(node_names.INTEGER.fullmatch, distinct)) and all(map(NO_NUMBER.fullmatch, words)):
        missing |= words
    if na_is_missing:
        missing |= distinct & {"NA"}
    if missing:
        index = next(index for index, name in enumerate(names) if name in missing)
        instead = f", and {names[index]} for the other" if names[index] else ""
        raise InputError(
            f"line {rows[index // 2].line} names only one node{instead}; list two a line, and "
            "start a title with '# '"
        )
    node_of = node_names.nodes_named(names)
    nodes = [node_of[name] for name in names]
    return list(zip(nodes[::2], nodes[1::2], strict=True))


def _warn_of_unknown_header(row: Row, pairs: list[Pair]) -> None:
    """Unusual titles above names look like an edge, but one that is cut off from all the others."""
    others = {node for pair in pairs[1:] for node in pair}
    are_words = not any(map(is_number, [row.fields[0], *row.fields[2:]]))
    is_connected_below = len(others) < 2 * len(pairs[1:])
    if are_words and is_connected_below and others.isdisjoint(pairs[0]):
        warnings.warn(
            f"line {row.line} of the edge list is read as an edge, though {pairs[0][0]} and "
            f"{pairs[0][1]} have no other; if it holds titles, start it with '# '",
            stacklevel=2,
        )


def _cell(row: Row, column: int) -> str:
    return row.fields[column] if column < len(row.fields) else ""


def _in_order(mentions: list[Node]) -> list[Node]:
    """Each node once: by number, or else by first mention."""
    nodes = list(dict.fromkeys(mentions))
    return sorted(nodes) if isinstance(nodes[0], int) else nodes


def _with_sides_apart(pairs: list[Pair], nodes: list[Node]) -> tuple[list[Pair], list[Node]]:
    """The pairs and nodes of a bipartite graph whose sides may each be numbered from 1."""
    left = _in_order([first for first, _ in pairs])
    right = _in_order([second for _, second in pairs])
    if set(left).isdisjoint(right):
        return pairs, nodes
    return (
        [(f"left {first}", f"right {second}") for first, second in pairs],
        [*(f"left {node}" for node in left), *(f"right {node}" for node in right)],
    )


def _weights(rows: list[Row], column: int | None) -> list[float]:
    if column is None:
        return [1.0] * len(rows)
    given = [_cell(row, column) for row in rows]
    for row, text in zip(rows, given, strict=True):
        if not is_number(text):
            raise InputError(
                f"line {row.line} has {text!r} for its weight; give a number, or "
                f"weight={NO_WEIGHT!r} to ignore that column"
            )
    return weights_in(given)


def weights_in(cells: list[str]) -> list[float]:
    """The values of cells that are all numbers, with a decimal point or a decimal comma."""
    # A comma is surely a decimal mark only if no number has a point, and some are no thousands.
    with_commas = [cell for cell in cells if "," in cell]
    are_thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in with_commas)
    if with_commas and (are_thousands or any("." in cell for cell in cells)):
        raise InputError(f"the weight {with_commas[0]} is ambiguous; write it without a comma")
    return [float(cell.replace(",", ".")) for cell in cells]
