"""Reading a TOML file, with advice on what is usually wrong in one, and writing a flat one."""

import codecs
import json
import math
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from replijax._core.errors import InputError
from replijax._core.files import delimited

MAX_DEPTH = 40  # of tables and lists within each other; NumPy's arrays have about as many axes
QUOTING_ADVICE = 'put text and ranges in quotes, as in r = "1:11:50"'
PATH_ADVICE = (
    "a backslash between double quotes starts an escape, so put a Windows path in single quotes, "
    r"as in out = 'C:\runs\a.nc', or write it with /"
)
# A word processor or a web page puts these in place of spaces, quotes and minus signs.
_TYPOGRAPHIC = re.compile(r"[\u00a0\u2002-\u200b\u202f\u2013\u2212\u2018-\u201e]")
# tomllib's memory grows as the square of the parts of a dotted key, so a very long one is refused.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_ENDLESS_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}\.[ \t]*+){{{MAX_DEPTH}}}", re.M)
# "C:\temp\new.nc" is valid TOML, for a name with a tab and a line break in it.
_CONTROL = re.compile(r"[\x00-\x1f]")
_PATH = re.compile(r"^[A-Za-z]:|^\.\.?[\x00-\x1f]|\.[A-Za-z]{2,}\d?(:\w+)?$")


def read(path: Path) -> dict[str, Any]:
    """The table in a file of any encoding."""
    if not path.is_file():
        raise InputError(f"there is no config file {path}; check the name")
    text = re.sub(r"\r\n?", "\n", delimited.decoded(path.read_bytes()))
    too_deep = InputError(
        f"{path} nests tables or lists over {MAX_DEPTH} deep; write options such as r = 2"
    )
    if _ENDLESS_KEY.search(text):
        raise too_deep
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:  # also for a number of thousands of digits
        raise InputError(f"{path} is not valid TOML: {error}; {_advice(text, error)}") from None
    for name, value, depth in _all_values(table):
        if depth > MAX_DEPTH:
            raise too_deep
        if isinstance(value, str) and _CONTROL.search(value) and _PATH.search(value):
            raise InputError(f"in {path}, {name} reads as {value!r}: {PATH_ADVICE}")
    return table


def _advice(text: str, error: ValueError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    odd = _TYPOGRAPHIC.search(line)
    if odd:
        return f"replace the {unicodedata.name(odd[0]).lower()} there with a plain one"
    if line.startswith("```"):
        return "delete the lines of backticks"
    return PATH_ADVICE if "\\" in line else QUOTING_ADVICE


def _all_values(table: dict[str, Any]) -> Iterator[tuple[str, object, int]]:
    """Every value at any depth, with the name of its entry and that depth."""
    waiting = [(name, value, 1) for name, value in table.items()]
    while waiting:
        name, value, depth = waiting.pop()
        yield name, value, depth
        if isinstance(value, dict):
            waiting += [(key, it, depth + 1) for key, it in value.items()]
        elif isinstance(value, list):
            waiting += [(name, it, depth + 1) for it in value]


def as_toml(table: Mapping[str, object], encoding: str | None = None) -> str:
    """A flat table of numbers, words, flags and lists, to be printed in an encoding.

    A TOML file is UTF-8, so for any other encoding all but ASCII is written as escapes.
    """
    is_utf8 = codecs.lookup(encoding or "utf-8").name == "utf-8"
    unwritable = r"[\x7f\ud800-\udfff]" if is_utf8 else r"[^\x00-\x7e]"

    def escape(match: re.Match[str]) -> str:
        code = ord(match[0])
        return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

    def spelt(value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(spelt, value))}]"
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)
        # JSON spells everything else as TOML does.
        return re.sub(unwritable, escape, json.dumps(value, ensure_ascii=False))

    def key(name: str) -> str:
        return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else spelt(name)

    return "\n".join(f"{key(name)} = {spelt(value)}" for name, value in table.items())
