"""Reading an adjacency matrix: a table of weights, or a Matrix Market file."""

import io
import re
from typing import Any

import numpy as np

from replijax._core.errors import InputError
from replijax._core.files import delimited
from replijax._core.files.delimited import Row, is_number
from replijax.populations.structured.graphs import node_names
from replijax.populations.structured.graphs.files.edge_lists import weights_in
from replijax.populations.structured.graphs.graph import (
    NO_WEIGHT,
    Graph,
    from_matrix,
    is_unweighted,
)

# Network Repository writes the banner with one percent sign, and some programs in lower case.
BANNER = re.compile(r"\s*%%?\s*MatrixMarket(?P<kind>[^\r\n]*)", re.IGNORECASE)
FIRST_DATA = re.compile(r"(?<![^\r\n])[ \t]*([^%\s][^\r\n]*)")
ENTRY = re.compile(r"([-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(\s+|$))+")
NO_TIE_TO_ONESELF = {"-", "\u2013", "\u2014", "x", "X", "NA", "NaN", "nan"}
SMALLEST_UNMISTAKABLE = 4  # a square of fewer columns may be a short list of edges


def is_matrix_market(text: str) -> bool:
    """Whether a text has that format's banner and its line of sizes."""
    banner = BANNER.match(text)
    if banner is None:
        return False
    # With its sizes commented out, what is left is a list of edges.
    sizes = FIRST_DATA.search(text)
    return "coordinate" not in banner["kind"].lower() or not sizes or len(sizes[1].split()) != 2


def read_matrix_market(text: str, weight: str | None) -> Graph:
    """The graph whose weights are a Matrix Market file's entries."""
    from scipy import io as scipy_io

    banner, *lines = delimited.lines_of(text)
    entries = [line for line in lines if not line.text.lstrip().startswith("%")]
    # SciPy stops at the first character that it does not expect, and would read 1,5 as 1.
    for line in entries:
        if not ENTRY.fullmatch(line.text.strip()):
            raise InputError(
                f"line {line.number} is {line.text!r:.60}; a Matrix Market file has only numbers "
                "there, with decimal points"
            )
    kind = re.sub(r"(?i).*MatrixMarket", "", banner.text).lower().replace(" integer", " real")
    body = "".join(f"{' '.join(line.text.split())}\n" for line in entries)
    content = f"%%MatrixMarket {' '.join(kind.split())}\n{body}".encode()
    try:
        rows, columns, announced, *_ = scipy_io.mminfo(io.BytesIO(content))
        _check_sizes(rows, columns, announced, len(entries) - 1)
        matrix = scipy_io.mmread(io.BytesIO(content), spmatrix=False)
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"the text is not valid Matrix Market: {error}; export it again") from None
    if "pattern" in kind:
        matrix = matrix.tocsr() != 0  # an entry that is listed twice is still one edge
    return _graph(matrix, None, weight)


def _check_sizes(rows: int, columns: int, entries: int, lines: int) -> None:
    """Refuse sizes that the file does not bear out, before SciPy makes room for them."""
    if rows != columns:
        raise InputError(
            f"the matrix has {rows:,} rows and {columns:,} columns, as a bipartite graph's has; "
            "pass networkx.bipartite.from_biadjacency_matrix(scipy.io.mmread(path))"
        )
    # A dense symmetric matrix lists about half of its entries.
    if entries > 4 * lines:
        raise InputError(f"{entries:,} entries are announced, but {lines:,} follow; fetch it again")
    if rows > 2 * lines:
        raise InputError(
            f"{lines:,} entries leave some of {rows:,} nodes isolated; remove such nodes"
        )


def read_adjacency(rows: list[Row], weight: str | None) -> Graph | None:
    """The graph of a square table, with or without names on its rows and columns; or else None."""
    table = [row.fields for row in rows]
    width = max(map(len, table))
    if width < 3 or abs(len(table) - width) > 1:
        return None
    header = table[0]
    below = table[1:]
    labels = [fields[0] for fields in below]
    # Names that are numbers, around an empty corner, would pass for the weights of one more node.
    is_corner_on_diagonal = header[0] != "" and below[0][1:2] == header[:1]  # such as a dash
    is_corner_a_weight = is_number(header[0]) or is_corner_on_diagonal
    graph = _plain(table, None, weight) if is_corner_a_weight else None
    # The corner is empty, holds a word, or is left out, as by R.
    if graph is None and len(header) in (len(labels), len(labels) + 1):
        cells = [fields[1:] for fields in below]
        graph = _labelled(rows[1:], cells, labels, header[-len(labels) :], weight)
    return (
        graph
        or _plain(below, header, weight)
        or _plain([fields[1:] for fields in table], [header[0], *labels], weight)
    )


def _plain(cells: list[list[str]], names: list[str] | None, weight: str | None) -> Graph | None:
    """The graph of a square of cells that has names on one side at most, if it is one."""
    size = len(cells)
    is_square = size > 2 and all(len(fields) == size for fields in cells)
    if not is_square or (names is not None and not len(set(names)) == len(names) == size):
        return None
    matrix = _numbers(cells)
    if matrix is None:
        return None
    is_binary = size >= SMALLEST_UNMISTAKABLE and np.isin(matrix, (0, 1)).all()
    return _graph(matrix, names, weight) if is_binary or _is_undirected(matrix) else None


def _labelled(
    rows: list[Row], cells: list[list[str]], labels: list[str], heads: list[str], weight: str | None
) -> Graph | None:
    """The graph of a table with names on both its rows and its columns, if it is one."""
    size = len(labels)
    if any(len(fields) > size for fields in cells):
        return None
    node_of = node_names.nodes_named([*labels, *heads])
    nodes = [node_of[label] for label in labels]
    columns = [node_of[head] for head in heads]
    cells = [fields + [""] * (size - len(fields)) for fields in cells]
    are_same_names = len(set(nodes)) == size and set(nodes) == set(columns)
    if are_same_names:
        column_of = {node: column for column, node in enumerate(columns)}
        cells = [[fields[column_of[node]] for node in nodes] for fields in cells]
    # pandas numbers the rows and the columns of a short edge list alike.
    is_sure = are_same_names and (size >= SMALLEST_UNMISTAKABLE or isinstance(nodes[0], str))
    matrix = _numbers(cells)
    if matrix is None:
        if is_sure:
            raise _no_weight(rows, cells)
        return None
    is_blank = np.array([[not cell for cell in fields] for fields in cells])
    below_diagonal = np.tri(size, k=-1, dtype=bool)
    if is_sure and (is_blank[below_diagonal].all() or is_blank[below_diagonal.T].all()):
        matrix = matrix + matrix.T  # only one half was filled in
    # R calls the columns V1, V2 and so on, or changes the spaces in their names to dots.
    is_renamed = size > 2 and len(set(nodes)) == size and _is_undirected(matrix)
    if is_sure or is_renamed or (are_same_names and _is_undirected(matrix)):
        return _graph(matrix, labels, weight)
    return None


def _without_own_ties(cells: list[list[str]]) -> list[list[str]]:
    """The cells, with a dash or the like on the diagonal made blank."""
    return [
        [*fields[:i], "", *fields[i + 1 :]] if fields[i] in NO_TIE_TO_ONESELF else fields
        for i, fields in enumerate(cells)
    ]


def _numbers(cells: list[list[str]]) -> np.ndarray | None:
    """A square of cells as numbers, in which a blank is 0; or None if some cell is no number."""
    cells = _without_own_ties(cells)
    distinct = sorted({cell for fields in cells for cell in fields} - {""})
    if not all(map(is_number, distinct)):
        return None
    value = {"": 0.0, **dict(zip(distinct, weights_in(distinct), strict=True))}
    return np.array([[value[cell] for cell in fields] for fields in cells])


def _no_weight(rows: list[Row], cells: list[list[str]]) -> InputError:
    line, cell = next(
        (row.line, cell)
        for row, fields in zip(rows, _without_own_ties(cells), strict=True)
        for cell in fields
        if cell and not is_number(cell)
    )
    return InputError(f"line {line} of the adjacency matrix has {cell!r}; write a number")


def _is_undirected(matrix: np.ndarray) -> bool:
    return bool(matrix.any() and (matrix == matrix.T).all() and not matrix.diagonal().any())


def _graph(matrix: Any, names: list[str] | None, weight: str | None) -> Graph:
    if is_unweighted(weight):
        matrix = matrix != 0
    elif weight not in (None, "weight"):
        raise InputError(
            f"a matrix has no attribute {weight!r}, since its entries are the weights; leave out "
            f"weight, or give {NO_WEIGHT!r}"
        )
    if names is None:
        return from_matrix(matrix)
    node_of = node_names.nodes_named(names)
    return from_matrix(matrix, [node_of[name] for name in names])
