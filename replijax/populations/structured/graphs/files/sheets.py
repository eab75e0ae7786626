"""The table in a text file, without its comments, its title and the notes below it."""

import re
from typing import NamedTuple

from replijax._core.errors import InputError
from replijax._core.files import delimited
from replijax._core.files.delimited import Line, Row, is_number
from replijax.populations.structured.graphs.files import hashtags, titles

SPREADSHEET_ERROR = r"#(N/A|REF!|NAME\?|VALUE!|DIV/0!|NUM!|NULL!)"
COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#|%|//|sep=)")
# A comment after the fields, unless it is part of a quoted name or of one such as "Unit #1".
TRAILING_COMMENT = re.compile(r'(?<=\s)#\s[^"]*$')
# NetworkX writes an edge's attributes as a dict, which holds separators of its own.
ATTRIBUTES = re.compile(r"(?P<separator>[\s,;|])\{(?P<content>.*)\}$")
MOST_TITLE_LINES = 10
SAMPLE = 200  # the lines that a title is compared with


class Sheet(NamedTuple):
    """A table of two or more columns, with what else the file says of it."""

    rows: list[Row]  # the header too, if there is one
    comments: list[Line]
    separator: str
    text: str


def sheet_of(text: str, attribute: str) -> Sheet:
    """The table in a text. In place of a dict of attributes comes the one named, if any."""
    lines = []
    comments = []
    for line in delimited.lines_of(text):
        if COMMENT.match(line.text):
            comments.append(line)
        else:
            lines.append(_fields_only(line, attribute))
    lines = [line for line in lines if delimited.CONTENT.search(line.text)]
    tagged = [_fields_only(it, attribute) for it in comments if hashtags.TAGGED.match(it.text)]
    if len(tagged) > 1 and len(lines) <= 1 and all(it < tagged[0] for it in lines):
        lines += tagged  # with at most a header besides, they are the table
        tagged = []
    if not lines:
        raise InputError("there are no edges; list two nodes a line")
    lines = _without_notes(lines[_title_length(lines) :])
    separator = delimited.separator_of(lines)
    rows = [delimited.row_of(line, separator) for line in lines]
    if tagged:
        rows += hashtags.rows_among([delimited.row_of(it, separator) for it in tagged], rows)
        rows.sort()
    return Sheet(_without_margin(rows), comments, separator, text)


def _fields_only(line: Line, attribute: str) -> Line:
    def one_attribute(match: re.Match[str]) -> str:
        pattern = rf"""['"]{re.escape(attribute)}['"]: *(?:np\.\w+\()?([^,)]+)"""
        found = re.search(pattern, match["content"])
        return match["separator"] + found[1] if found else ""

    text = line.text
    if comment := TRAILING_COMMENT.search(text):
        text = text[: comment.start()].rstrip()
    text = text.strip(" ")
    if text.endswith("}"):
        text = ATTRIBUTES.sub(one_attribute, text)
    return Line(line.number, text)


def _rows(lines: list[Line]) -> list[Row]:
    separator = delimited.separator_of(lines)
    return [delimited.row_of(line, separator) for line in lines]


def _is_named_header(line: Line) -> bool:
    return len(titles.ends_among(_rows([line])[0].fields)) >= 2


def _title_length(lines: list[Line]) -> int:
    """How many lines stand above the table."""
    sample = lines[:SAMPLE]
    most = min(MOST_TITLE_LINES, len(sample) - 1)
    for count in range(most):
        if _is_named_header(sample[count]) and _heads_table(sample[:count], sample[count:]):
            return count
    separator = delimited.separator_of(sample[len(sample) // 2 :])
    rows = [delimited.row_of(line, separator) for line in sample]
    # A title may take several lines, so each is compared with the rows below them all.
    for count in range(most, 0, -1):
        if all(_is_title(sample[i], rows[i], rows[count:], separator) for i in range(count)):
            return count
    return 0


def _heads_table(above: list[Line], table: list[Line]) -> bool:
    """Whether a line with the usual titles is a header, and no edge of nodes called u and v."""
    if not above:
        return True
    separator = delimited.separator_of(table)
    header, *body = (delimited.row_of(line, separator) for line in table)
    preamble = [delimited.row_of(line, separator).fields for line in above]
    names = {cell for row in body for cell in row.fields[:2] if cell and not is_number(cell)}
    if any(map(is_number, header.fields)) or any(names & set(it[:2]) for it in preamble):
        return False
    if titles.are_unmistakable(header.fields):
        return True
    is_set_apart = _is_set_apart(above[-1].number, [header, *body])
    are_unlike = all(len(fields) != len(header.fields) for fields in preamble)
    return titles.is_header([header, *body]) and (is_set_apart or are_unlike or not names)


def _is_set_apart(line: int, table: list[Row]) -> bool:
    """Whether more blank lines follow this line than stand between the table's rows."""
    spacing = table[1].line - table[0].line if len(table) > 1 else 1
    return table[0].line - line > spacing


def _is_title(line: Line, row: Row, table: list[Row], separator: str) -> bool:
    """Whether a line above a table is so unlike its rows that it is no edge and no header."""
    words = [field for field in row.fields if field]
    names = {field for it in table for field in it.fields}
    if not words or is_number(words[0]) or names & set(words):
        return False
    has_header = titles.is_header(table)
    body = table[1:] if has_header else table
    if not body:
        return False
    are_numbers = all(is_number(field) for it in body for field in it.fields[:2])
    is_set_apart = _is_set_apart(row.line, table)
    if len(words) == 1:
        parts = re.split(r"[\s,;|]+", words[0])
        if all(map(is_number, parts)) or (len(parts) <= 3 and names & set(parts[:2])):
            return False  # an edge with another separator than the rest
        is_phrase = " " in words[0] or len(words[0]) > max(map(len, names))
        is_padded = line.text.endswith(separator)
        return has_header or are_numbers or is_set_apart or is_phrase or is_padded
    widths = {len(it.fields) for it in body}
    is_from_r = not has_header and not is_set_apart and titles.are_numbered(row.fields, body)
    if not row.fields[0] or is_from_r:
        return False
    is_unlike = len(row.fields) not in widths
    if has_header or any(map(is_number, words)):
        return are_numbers and (is_set_apart or is_unlike or separator == " ")
    is_sentence = separator == " " and (are_numbers or len(words) > 3)
    return is_unlike and (is_set_apart or is_sentence)


def _without_notes(lines: list[Line]) -> list[Line]:
    """The lines without the notes below a table, such as "Source: a survey"."""
    separator = delimited.separator_of(lines[: min(SAMPLE, (len(lines) + 1) // 2)])
    end = len(lines)
    for index in range(len(lines) - 1, 0, -1):
        words = [it for it in delimited.row_of(lines[index], separator).fields if it]
        if len(words) != 1 or " " not in words[0] or is_number(words[0].split()[0]):
            break
        is_set_apart = lines[index].number - lines[index - 1].number > 1
        if is_set_apart or ": " in words[0]:
            end = index
    return lines[:end]


def _without_margin(rows: list[Row]) -> list[Row]:
    """The rows without the empty columns on their left."""
    inner = rows
    while all(len(row.fields) > 1 and not row.fields[0] for row in inner):
        inner = [Row(row.line, row.fields[1:]) for row in inner]
    # A name and a number are more likely a node and a weight, whose other node is missing.
    is_half = all([is_number(it) for it in row.fields] == [False, True] for row in inner)
    if inner is not rows and is_half:
        raise InputError(f"line {rows[0].line} names only one node; list two a line")
    return inner
