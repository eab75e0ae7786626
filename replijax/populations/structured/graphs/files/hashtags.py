"""Telling a line whose first node is called "#tag" from a comment."""

import re
import warnings

from replijax._core.errors import InputError
from replijax._core.files.delimited import Row, is_number
from replijax.populations.structured.graphs.files import titles

TAGGED = re.compile(r"\s*[#%][^\s#%]")


def rows_among(tagged: list[Row], table: list[Row]) -> list[Row]:
    """Those of the `tagged` lines that are rows of the table, which the other lines make up."""
    has_header = titles.is_header(table)
    header = table[0].fields if has_header else []
    body = table[1:] if has_header else table
    names = {field for row in body for field in row.fields}
    widths = {len(row.fields) for row in table}
    # An adjacency table has each row's name in its header too.
    found = [row for row in tagged if row.fields[0] in header]
    candidates = [
        row
        for row in tagged
        if row.fields[0] not in header
        and len(row.fields) in widths - {1}
        and not (has_header and row.line < table[0].line)
        and len(titles.ends_among(row.fields)) < 2
    ]
    # No comment starts in a later column, so a tag that is seen there is surely a node.
    seen = names | {field for row in candidates for field in row.fields[1:]}
    marks = {name[0] for name in names if TAGGED.match(name)}
    marks |= {row.fields[0][0] for row in candidates if row.fields[0] in seen}
    are_numbers = all(map(is_number, names))
    for row in candidates:
        tag = row.fields[0]
        other = row.fields[1]
        is_commented_out = tag[1:] in names
        is_joined = other in names or TAGGED.match(other)
        is_below = row.line > table[0].line
        if tag in seen or (tag[0] in marks and not is_commented_out and (is_joined or is_below)):
            found.append(row)
        elif is_commented_out or is_number(tag[1:]):
            continue
        elif has_header and is_joined:
            # Comments are usual in a bare list, but a table with a header seldom has any.
            raise InputError(f"line {row.line} starts with a node or a comment; {_remedy(tag)}")
        elif not are_numbers and (has_header or is_joined or tag[0] in marks):
            message = f"line {row.line} of the edge list is taken for a comment; {_remedy(tag)}"
            warnings.warn(message, stacklevel=2)
    return found


def _remedy(tag: str) -> str:
    return f'write "{tag}" in quotes for a node, or put a space after {tag[0]} for a comment'
