"""A table of payoffs from text: a file as a spreadsheet saves it, or rows typed on a line."""

import csv
import json
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replijax._core.errors import InputError
from replijax._core.files import archives, delimited
from replijax._core.files.delimited import is_number

MAX_BYTES = 10**8
_TABLE_FILE = re.compile(r".*\.[ct]sv", re.IGNORECASE)
_DECIMAL = re.compile(r"[-+]?\d*(?P<mark>[.,])\d+(e[-+]?\d+)?", re.IGNORECASE)
# Such as "1,500", in which the mark may be a decimal one or may separate thousands.
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")


class Labelled(NamedTuple):
    """The numbers, and the names of the rows if there are any."""

    numbers: np.ndarray
    names: list[str] | None


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_matrix(given: str | os.PathLike[str]) -> Labelled:
    """A square matrix from the path of a CSV file."""
    path = Path(given).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113  (a Path raises for a name that is too long)
        raise InputError(f"there is no file {path}; name a CSV file, or give a list of rows")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} has over {MAX_BYTES:,} bytes, too many for a payoff matrix")
    try:
        raw = archives.content_of(path, MAX_BYTES, _TABLE_FILE)
        return _from_text(delimited.decoded(raw))
    except InputError as error:
        raise InputError(f"in {path}, {error}") from None


def typed_rows(text: str) -> list[list[float]] | None:
    """The rows of text such as "[[3, 0], [5, 1]]", or None if it is in no brackets."""
    if not text.lstrip().startswith("["):
        return None
    try:
        # Make JSON of what Python and NumPy print: numbers such as "1." and ".5", spaces in place
        # of commas, and a comma at the end of a list.
        with_numbers = re.sub(r"[-+.\w]+", lambda it: repr(float(it[0])), text)
        with_commas = re.sub(r"(?<=[\d\]])\s+(?=[-\d\[])", ",", with_numbers)
        rows = json.loads(re.sub(r",\s*]", "]", with_commas))
    except (ValueError, RecursionError):
        raise InputError(f"{text!r:.80} is no list of rows; write it as [[3,0],[5,1]]") from None
    return rows


def _from_text(text: str) -> Labelled:
    if re.match(r"\s*\[\s*\[", text):
        return _square(typed_rows(text))
    text = unicodedata.normalize("NFC", text).replace("\u2212", "-")
    lines = [it for it in delimited.lines_of(text) if not re.match(r"\s*(sep=|# |//)", it.text)]
    if not lines:
        raise InputError("there is nothing; put one row of payoffs on each line")
    # Try each separator, since under a wrong one few cells are numbers. A tie goes to the earlier
    # one, so that a comma is taken for a decimal mark in "1,5;2,5".
    splits = [[_Row(n, _cells(line, it)) for n, line in lines] for it in "\t;|, "]
    return _table(max(splits, key=_score))


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    try:
        [cells] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    except csv.Error:
        return [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _score(rows: list[_Row]) -> tuple[int, int]:
    """How many rows end in two numbers, and how many numbers there are."""
    numbers = [[is_number(cell) for cell in it.cells] for it in rows if len(it.cells) > 1]
    return sum(all(it[-2:]) for it in numbers), sum(map(sum, numbers))


def _without_margin(rows: list[_Row]) -> list[_Row]:
    """The rows without the empty columns on their left. A line of one cell, a title, stays."""
    while True:
        wide = [row for row in rows if len(row.cells) > 1]
        if not wide or any(row.cells[0] for row in wide):
            return rows
        rows = [_Row(row.line, row.cells[1:]) if len(row.cells) > 1 else row for row in rows]


def _table(rows: list[_Row]) -> Labelled:
    """Find the block of numbers among titles, labels and notes."""
    rows = _without_margin(rows)
    numeric = [
        i for i, it in enumerate(rows) if len(it.cells) > 1 and any(map(is_number, it.cells))
    ]
    if not numeric:
        raise InputError("no line has two numbers; put one row of payoffs on each line")
    above = rows[: numeric[0]]
    body = rows[numeric[0] : numeric[-1] + 1]
    for row in rows[numeric[-1] + 1 :]:
        if len(row.cells) > 1 or is_number(row.cells[0]):
            body.append(row)  # it is a broken row and not a note, so it must be refused below
    if not body[0].cells[0] and len(body) > 2:
        # An empty corner begins a header of numbers, as pandas and R write if there are no names.
        above = [body[0]]
        body = body[1:]
        has_labels = True
    else:
        has_labels = all(row.cells[0] and not is_number(row.cells[0]) for row in body)
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) != width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells and line {body[0].line} has {width}; "
                "give each row a payoff against every strategy, and put decimal commas in quotes"
            )
    payoff_rows = [_Row(row.line, row.cells[1:]) for row in body] if has_labels else body
    numbers = _square(_numbers(payoff_rows)).numbers
    n = len(numbers)
    heads = above[-1].cells[-n:] if above and len(above[-1].cells) in (n, n + 1) else []
    names = [it.cells[0] for it in body] if has_labels else heads
    if heads and sorted(heads) == sorted(names):
        numbers = numbers[:, [heads.index(name) for name in names]]
    elif set(heads) & set(names):
        raise InputError(f"the rows are {names}, but the columns {heads}; name the same in both")
    return Labelled(numbers, names if names and not all(map(is_number, names)) else None)


def _numbers(rows: list[_Row]) -> list[list[float]]:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    for line, cell in cells:
        if not is_number(cell):
            what = repr(cell) if cell else "an empty cell"
            raise InputError(f"line {line} has {what} where a payoff should be; write a number")
    # For each mark, a line and a cell in which it may separate thousands, or surely is decimal.
    doubtful = {}
    sure = {}
    for line, cell in cells:
        if match := _MAYBE_THOUSANDS.fullmatch(cell):
            doubtful[match["mark"]] = (line, cell)
        elif match := _DECIMAL.fullmatch(cell):
            sure[match["mark"]] = (line, cell)
    seen = doubtful | sure
    if len(seen) > 1:
        (first, one), (second, other) = seen.values()
        raise InputError(
            f"line {first} has {one} and line {second} has {other}; use one decimal mark "
            "throughout, and no mark between thousands"
        )
    if "," in doubtful and not sure:
        line, cell = doubtful[","]
        raise InputError(
            f"line {line} has {cell}, which is ambiguous: write {cell.replace(',', '.')} for a "
            f"decimal, or {cell.replace(',', '')} for thousands"
        )
    _refuse_pairs(rows)
    return [[float(cell.replace(",", ".")) for cell in row.cells] for row in rows]


def _refuse_pairs(rows: list[_Row]) -> None:
    """Refuse a textbook's table of both players' payoffs, whose "0,5" would be read as a half."""
    pairs = [[cell.split(",") for cell in row.cells] for row in rows]
    if any(len(row) != len(rows) or any(len(pair) != 2 for pair in row) for row in pairs):
        return
    mirrored = [[pair[::-1] for pair in column] for column in zip(*pairs, strict=True)]
    if pairs == mirrored and any(own != other for row in pairs for own, other in row):
        raise InputError(
            f"cells such as {rows[0].cells[1]} hold the payoffs of both players; keep only the "
            "row player's, or write decimals with a point"
        )


def _square(rows: list[list[float]] | None) -> Labelled:
    lengths = sorted({len(row) if isinstance(row, list) else 1 for row in rows or []})
    if rows is None or lengths != [len(rows)]:
        raise InputError(
            f"the payoffs are {len(rows or [])} rows of {' or '.join(map(str, lengths))} numbers, "
            "and must be square. If the commas are decimal ones, separate the cells by semicolons; "
            "and let no label be a number"
        )
    return Labelled(np.array(rows, float), None)
