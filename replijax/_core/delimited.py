"""Splitting a text file into rows of fields, whatever its encoding and its separator."""

import codecs
import csv
import re

from replijax._core.errors import InputError

SEPARATORS = "\t;|,"  # the first that every line holds is the one, and otherwise it is spaces
COMMENT = re.compile(r"\s*(#(?!(N/A|REF!|NAME\?|VALUE!|DIV/0!|NUM!))|%|//|sep=)")
# A comment after the fields, unless it is part of a quoted name or of one such as "Unit #1".
TRAILING_COMMENT = re.compile(r'\s+#\s[^"]*$')
# NetworkX writes an edge's attributes as a dict, which holds separators of its own.
ATTRIBUTES = re.compile(r"(?P<separator>[\s,;|])\{(?P<content>.*)\}$")

Line = tuple[int, str]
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


def lines_of(text: str, attribute: str) -> list[Line]:
    """The lines that hold fields. In place of a dict of attributes comes the one named, if any."""

    def one_attribute(match: re.Match[str]) -> str:
        pattern = rf"""['"]{re.escape(attribute)}['"]: *(?:np\.\w+\()?([^,)]+)"""
        found = re.search(pattern, match["content"])
        return match["separator"] + found[1] if found else ""

    return [
        (number, ATTRIBUTES.sub(one_attribute, TRAILING_COMMENT.sub("", line).strip(" ")))
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(SEPARATORS + " ") and not COMMENT.match(line)
    ]


def rows_of(lines: list[Line]) -> list[Row]:
    """The fields of each line."""
    texts = [line for _, line in lines]
    separator = next((it for it in SEPARATORS if all(it in line for line in texts)), None)
    # A line that lacks the separator of most is to be refused, not split another way.
    common = (it for it in SEPARATORS[1:] if 2 * sum(it in line for line in texts) > len(texts))
    separator = separator or next(common, " ")
    # Decimal commas, or a tab before the last field alone, leave spaces as the separator.
    if all(re.fullmatch(r"[^\s,]+ +[^\s,]+( +\d+,\d+|\t[-+.\d]+)", it) for it in texts):
        separator = " "
    return [(number, _fields(number, line, separator)) for number, line in lines]


def _fields(number: int, line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        [fields] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"line {number} cannot be read ({error}); list two nodes a line") from None
    while fields and not fields[-1].strip():
        fields.pop()
    return [field.strip() for field in fields]


def number_in(text: str) -> float | None:
    """The number in a field, with a decimal point or comma; or None."""
    is_number = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", text, re.IGNORECASE)
    return float(text.replace(",", ".")) if is_number else None
