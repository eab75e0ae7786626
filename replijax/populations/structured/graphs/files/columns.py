"""Which columns of an edge list hold the two nodes, and which the weight."""

import re
from typing import NamedTuple

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.files import delimited
from replijax._core.files.delimited import Line, Row, is_number
from replijax.populations.structured.graphs.files import contacts, titles
from replijax.populations.structured.graphs.files.sheets import Sheet
from replijax.populations.structured.graphs.graph import NO_WEIGHT, is_unweighted

KONECT = re.compile(r"\s*% *(?P<kind>sym|asym|bip)\b")
CONTACTS = "contacts"  # as `weight`, it counts the rows of each pair


class Columns(NamedTuple):
    """Where the two nodes stand, and the weight if there is one."""

    first: int
    second: int
    weight: int | None


def split(sheet: Sheet) -> tuple[list[str] | None, list[Row]]:
    """The titles of the columns, if they have any, and the rows below them."""
    if not titles.is_header(sheet.rows):
        return None, sheet.rows
    header = sheet.rows[0].fields
    # Files that were joined repeat their header.
    rows = [row for row in sheet.rows[1:] if row.fields != header]
    if not rows:
        raise InputError("there are no edges; list two nodes a line")
    if titles.are_numbered(header, rows):
        header = ["", *header]
    return header, rows


def konect_kind(sheet: Sheet) -> str | None:
    """KONECT's first line says whether a graph is "sym", "asym" or "bip", which is bipartite."""
    found = KONECT.match(sheet.comments[0].text) if sheet.comments else None
    return found["kind"] if found else None


def without_header(sheet: Sheet, weight: str | None) -> Columns:
    """The columns of a list that has no header, though a comment may give their titles."""
    rows = sheet.rows
    width = max(len(row.fields) for row in rows)
    named = _titles_in_comment(sheet, width)
    if named is not None:
        has_times = any(titles.is_title(titles.TIME, title) for title in named)
        if width > 3 or has_times or titles.ends_among(named) != [0, 1]:
            return by_titles(named, rows, weight)
    elif konect_kind(sheet):
        width = 3 if width == 4 else width  # its fourth column holds times
    elif weight is None or is_unweighted(weight) or weight == CONTACTS:
        if contacts.starts_with_times(rows):
            return Columns(1, 2, None)
        if weight is None and contacts.ends_with_times(rows):
            raise InputError(
                f"the third column looks like the times of a contact list; give "
                f"weight={NO_WEIGHT!r} or {CONTACTS!r} if so, and else weight='weight'"
            )
    if width > 3:
        raise InputError(
            f"a line has {width} fields, where two nodes and a weight make 3; give the columns "
            "titles, and quote a name that holds the separator. An adjacency matrix must be "
            "square, symmetric and all numbers"
        )
    _refuse_relation(rows)
    if is_unweighted(weight) or weight == CONTACTS or (width < 3 and weight is None):
        return Columns(0, 1, None)
    return Columns(0, 1, 2)


def _titles_in_comment(sheet: Sheet, width: int) -> list[str] | None:
    """The titles in a comment above the rows, such as "# t i j"."""
    above = [line for line in sheet.comments if line.number < sheet.rows[0].line]
    for line in reversed(above):
        bare = Line(line.number, re.sub(r"^[\s#%/]+(\w+: )?", "", line.text))
        for separator in (sheet.separator, ",", " "):
            named = delimited.row_of(bare, separator).fields
            if len(named) == width and len(titles.ends_among(named)) == 2:
                return named
    return None


def _refuse_relation(rows: list[Row]) -> None:
    """Cytoscape's SIF names a relation between the two nodes, which would be taken for one."""
    if len(rows) < 2 or any(len(it.fields) != 3 or is_number(it.fields[2]) for it in rows):
        return
    middles = {row.fields[1] for row in rows}
    if len(middles) == 1 and "" not in middles:
        raise InputError(f"every line has {middles.pop()!r} between its two nodes; remove that")


def by_titles(header: list[str], rows: list[Row], weight: str | None) -> Columns:
    """The columns of a list with these titles."""
    says_directed = any("directed" in map(str.lower, row.fields) for row in rows)
    if "type" in map(str.lower, header) and says_directed:
        raise InputError("the graph is directed; export it as undirected, if that is the model")
    weighted = [i for i, title in enumerate(header) if titles.is_title(titles.WEIGHT, title)]
    is_wanted = not is_unweighted(weight) and not counts_rows(weight, header)
    if weight is not None and is_wanted:
        weighted = [header.index(checks.choice("column", weight, header))]
    others = [i for i, title in enumerate(header) if title and i not in weighted]
    untimed = [i for i in others if not titles.is_title(titles.TIME, header[i])]
    ends = [i for i in titles.ends_among(header) if i in others]
    if len(ends) != 2:
        # Nodes may stand under "s" and "t", but nothing else that is a time is a node.
        ends = untimed if len(untimed) == 2 or "t" not in map(str.lower, header) else others
    if len(ends) != 2:
        raise InputError(
            f"of the columns {header[:12]}, title the two nodes' source and target. An adjacency "
            "matrix needs the same names on its rows and columns, which a bipartite one lacks"
        )
    later = [header[i] for i in untimed if i > ends[1]]
    if weight is None and not weighted and len(later) == 1 and is_number(rows[0].fields[-1]):
        raise InputError(
            f"the column {later[0]!r} may be the weights; give weight={later[0]!r} if so, and "
            f"else weight={NO_WEIGHT!r}"
        )
    return Columns(ends[0], ends[1], weighted[0] if weighted and is_wanted else None)


def counts_rows(weight: str | None, header: list[str] | None) -> bool:
    """Whether an edge's weight is the number of its rows. A column of that name goes first."""
    return weight == CONTACTS and CONTACTS not in map(str.lower, header or [])
