"""Reading a list of edges, as people save one."""

import codecs
import csv
import re
from collections.abc import Iterator

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.populations.structure.graph import Graph, from_edges

COMMENTS = ("#", "%", "//")
SEPARATORS = "\t;|,"  # the first that every line holds is the one, and otherwise it is spaces
NODE_TITLE = re.compile(
    r"(source|src|from|target|tgt|dst|dest|destination|to|start|end|head|tail|ego|alter|first|second"
    r"|node|vertex|id|name|person|actor|player|user)+[12ab]?|[uvij]",
    re.IGNORECASE,
)
WEIGHT_TITLE = re.compile(r"(edge)?(weights?|w|value|strength|count)", re.IGNORECASE)
NO_WEIGHT = "none"

Row = tuple[int, list[str]]  # a line's number and its fields


def decoded(raw: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, or failing those in a Western code page."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # it tells all bytes apart, and so all names


def read(text: str, weight: str | None) -> Graph:
    """Each line has two nodes, then perhaps a weight. An edge may be listed in both directions."""
    if "\0" in text:
        raise InputError("the content is not text; save the edges as CSV or GraphML")
    rows = _rows(text)
    titles = rows.pop(0)[1] if rows and _is_header(rows) else None
    if not rows:
        raise InputError("there are no edges; list two nodes a line")
    first, second, third = _columns(titles, rows, weight)
    edges: dict[tuple[str, str], float] = {}
    for line, fields in rows:
        if len(fields) <= max(first, second) or not (fields[first] and fields[second]):
            raise InputError(
                f"line {line} names only one node; list two a line, and start a title with #"
            )
        pair, value = (fields[first], fields[second]), _weight(line, fields, third)
        pair = pair[::-1] if pair[::-1] in edges else pair
        if edges.setdefault(pair, value) != value:
            raise InputError(
                f"line {line} gives the edge of {pair[0]} and {pair[1]} a second weight, so the "
                "graph is directed or has parallel edges; list each edge with one weight"
            )
    names = list(dict.fromkeys(name for pair in edges for name in pair))
    nodes: list[str] | list[int] = names
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names):
        nodes = sorted(map(int, names))
    number = {str(node): i for i, node in enumerate(nodes)}
    ends = np.array([(number[a], number[b]) for a, b in edges], np.int32)
    return from_edges(ends, np.array(list(edges.values())), nodes)


def _rows(text: str) -> list[Row]:
    lines = [
        (number, line.strip(" \r"))
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(SEPARATORS + " ") and not line.lstrip().startswith((*COMMENTS, "sep="))
    ]
    # NetworkX writes an edge's attributes as a dict, which holds separators of its own.
    lines = [(n, re.sub(r"\s+#.*|\s*\{.*\}$", _weight_in, line)) for n, line in lines]
    if len(lines) > 2 and not any(it in lines[0][1] for it in SEPARATORS):
        below = _fields(lines[1:])
        if len(_fields(lines[:1])[0][1]) != len(below[0][1]) and _is_header(below):
            return below  # the first line was a title
    return _fields(lines)


def _fields(lines: list[tuple[int, str]]) -> list[Row]:
    separator = next((it for it in SEPARATORS if all(it in line for _, line in lines)), None)
    # A line that lacks the separator of most is to be refused, not split another way.
    common = (it for it in SEPARATORS[1:] if 2 * sum(it in line for _, line in lines) > len(lines))
    separator = separator or next(common, " ")
    if separator == "," and all(re.fullmatch(r"[^\s,]+ +[^\s,]+ +\d+,\d+", it) for _, it in lines):
        separator = " "  # they are decimal commas
    return list(_split(lines, separator))


def _weight_in(match: re.Match[str]) -> str:
    found = re.search(r"""^\s*\{.*['"]weight['"]: *([^,}]+)""", match[0])
    return f" {found[1]}" if found else ""


def _split(lines: list[tuple[int, str]], separator: str) -> Iterator[Row]:
    for number, line in lines:
        line = line.replace("\t", " ").strip() if separator == " " else line
        [fields] = csv.reader([line], delimiter=separator, skipinitialspace=True)
        while fields and not fields[-1].strip():
            fields.pop()
        yield number, [field.strip() for field in fields]


def _is_header(rows: list[Row]) -> bool:
    """Whether the first row holds titles: the usual ones, or words above a column of numbers."""
    first, below = rows[0][1], [fields for _, fields in rows[1:]]
    nodes = {name for fields in below for name in fields[:2]}
    if below and not first[0]:
        return True  # as above a column of row numbers
    for column in range(len(first) * all(_number(it) is None for it in first)):
        cells = [fields[column] for fields in below if len(fields) > column]
        if cells and all(_number(it) is not None for it in cells) and not nodes & set(first[:2]):
            return True
    return sum(_is_title(NODE_TITLE, it) and it not in nodes for it in first) >= 2


def _is_title(pattern: re.Pattern[str], title: str) -> bool:
    return bool(pattern.fullmatch(re.sub(r"[\W_]", "", title)))


def _columns(
    titles: list[str] | None, rows: list[Row], weight: str | None
) -> tuple[int, int, int | None]:
    """The columns of the two nodes, and that of the weight."""
    width, lowered = max(len(fields) for _, fields in rows), [it.lower() for it in titles or ()]
    if "type" in lowered and any("directed" in map(str.lower, it[2:]) for _, it in rows):
        raise InputError("the graph is directed; export it as undirected, if that is the model")
    if titles is None and width > 3:
        raise InputError(
            f"a line has {width} fields, where two nodes and a weight make 3; give the columns "
            "titles, and quote a name that holds the separator"
        )
    # A spreadsheet may put a column of row numbers first.
    named = [i for i, it in enumerate(lowered) if it != "id" and _is_title(NODE_TITLE, it)]
    first, second = named[:2] if len(named) > 1 else (1, 2) if lowered[:1] == [""] else (0, 1)
    if weight is not None and weight.lower() == NO_WEIGHT:
        return first, second, None
    if weight is not None and (titles is not None or weight != "weight"):
        return first, second, (titles or []).index(checks.choice("column", weight, titles or ()))
    if titles is None:
        return first, second, 2 if width == 3 or weight else None
    weighted = [i for i, it in enumerate(titles) if _is_title(WEIGHT_TITLE, it)]
    others = [it for i, it in enumerate(titles) if it and i not in (first, second)]
    if not weighted and len(others) == 1 and _number(rows[0][1][-1]) is not None and first == 0:
        raise InputError(
            f"the column {others[0]!r} may be the weights; give weight={others[0]!r} if so, and "
            f"else weight={NO_WEIGHT!r}"
        )
    return first, second, weighted[0] if weighted else None


def _weight(line: int, fields: list[str], column: int | None) -> float:
    if column is None:
        return 1.0
    given = fields[column] if column < len(fields) else ""
    if (value := _number(given)) is None:
        raise InputError(
            f"line {line} has {given!r} for its weight; give a number, or weight={NO_WEIGHT!r} to "
            "ignore that column"
        )
    return value


def _number(text: str) -> float | None:
    is_number = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", text, re.IGNORECASE)
    return float(text.replace(",", ".")) if is_number else None
