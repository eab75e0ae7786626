"""Splitting a text file into rows of fields, whatever its encoding and its separator."""

import codecs
import contextlib
import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from replijax._core.errors import InputError

SEPARATORS = "\t;|,"  # in order of preference; if none fits, fields are separated by white space
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
CONTENT = re.compile(rf'[^\s"{SEPARATORS}]')
QUOTED_CELL = re.compile(r'(?<![^\r\n,;\t])"[^"]*"(?![^\r\n,;\t])')
# Byte-order marks where files were joined, zero-width spaces, and the end-of-file mark of DOS.
INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


class Line(NamedTuple):
    """A line of a file, with its number from 1."""

    number: int
    text: str


class Row(NamedTuple):
    """The fields of a line, with that line's number."""

    line: int
    fields: list[str]


def decoded(raw: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, or failing those in a Western code page."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    for encoding in ("utf-8-sig", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return raw.decode(encoding)
    return raw.decode("latin-1")  # it accepts every byte, and different names stay different


def lines_of(text: str) -> list[Line]:
    """The lines that are not blank. A line break within a quoted cell does not end a line."""
    text = INVISIBLE.sub("", text)
    text = re.sub(r"\r\n?", "\n", text)
    # A form feed stands in for a break within a cell, so that later lines keep their numbers.
    text = QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\f"), text)
    lines = []
    number = 1
    for line in text.split("\n"):
        if CONTENT.search(line):
            lines.append(Line(number, line.replace("\f", " ")))
        number += 1 + line.count("\f")
    return lines


def separator_of(lines: Sequence[Line]) -> str:
    """The character between the fields of these lines. A space stands for any white space."""
    texts = [line.text for line in lines]
    # In lines such as "a b 0,5" or "a b<tab>0.5", spaces separate the fields, although every line
    # also holds a comma or a tab.
    if all(re.fullmatch(r"[^\s,]+ +[^\s,]+( +\d+,\d+|\t[-+.\d]+)", it) for it in texts):
        return " "
    for separator in SEPARATORS:
        if all(separator in text for text in texts):
            return separator
    # If most lines have one separator, keep it, so that the others are refused as malformed.
    for separator in SEPARATORS[1:]:
        if 2 * sum(separator in text for text in texts) > len(texts):
            return separator
    return " "


def row_of(line: Line, separator: str) -> Row:
    """The fields of a line, without quotes, and without empty ones at its end."""
    text = line.text.replace("\t", " ").strip() if separator == " " else line.text
    try:
        [fields] = csv.reader([text], delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"line {line.number} cannot be read ({error}); mend it") from None
    while fields and not fields[-1].strip():
        fields.pop()
    return Row(line.number, [field.strip() for field in fields])


def number_in(text: str) -> float | None:
    """The number in a field, with a decimal point or comma; or None."""
    return float(text.replace(",", ".")) if NUMBER.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether a field is a number."""
    return NUMBER.fullmatch(text) is not None
