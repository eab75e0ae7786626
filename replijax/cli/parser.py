"""An argument parser with one-line errors, and the notation for numbers and axes."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError, unknown_name

MAX_AXIS_LENGTH = 10**8
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Parser(argparse.ArgumentParser):
    """Raises InputError, and takes option names in any letter case, with `-` or `_`."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)
        # Lets -1:3:5 and -1e3 through as values.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        """One line in place of the usage text."""
        raise InputError(f"{message} (see {self.prog} --help)")

    def has_option(self, option: str) -> bool:
        """Whether the option exists already."""
        return option in self._option_string_actions

    def add_numbers(self, group: Any, **helps: str) -> None:
        """Options that take one number each."""
        for name, help in helps.items():
            group.add_argument(option_for(name), action=Number, metavar="N", help=help)

    def add_output_group(self, **helps: str) -> None:
        """Options that name a file to write, and `--quiet`."""
        group = self.add_argument_group("output")
        for name, help in helps.items():
            group.add_argument(option_for(name), metavar="FILE", help=help)
        self.add_quiet(group)

    def add_quiet(self, group: Any) -> None:
        """`--quiet`, which sets `progress`."""
        group.add_argument(
            "--quiet", dest="progress", action="store_false", default=None, help="no progress bar"
        )

    def read(self, arguments: Sequence[str], partly: bool = False) -> argparse.Namespace:
        """Parse the arguments; with `partly`, only those that this parser knows."""
        known = [name for name in self._option_string_actions if name.startswith("--")]
        spelt = []
        for argument in arguments:
            name, equals, value = argument.partition("=")
            if name.startswith("--") and name not in known:
                alike = [it for it in known if it.lower() == name.lower().replace("_", "-")]
                if not alike and not partly:
                    raise unknown_name("option", name, known)
                name = alike[0] if alike else name
            spelt.append(name + equals + value)
        return self.parse_known_args(spelt)[0] if partly else self.parse_args(spelt)


def option_for(name: str) -> str:
    """The option that sets a parameter or argument."""
    return "--" + name.replace("_", "-")


def number(option: str, text: str) -> float:
    """One finite number."""
    if "," in text:
        raise InputError(
            f"{option} {text} is ambiguous: write {text.replace(',', '.', 1)} for a decimal, "
            f"or {text.replace(',', ' ')} for a list"
            if text.count(",") == 1 and "." not in text
            else f"{option} {text} has commas; use a decimal point, and spaces between values"
        )
    try:
        value = int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise InputError(f"{option} takes numbers, got {text!r}") from None
    checks.real(option, value)
    return value


def truth(option: str, text: str) -> bool:
    """Read true, yes or 1 as True, and false, no or 0 as False."""
    if text.lower() not in _TRUTH:
        raise InputError(f"{option} takes true or false, got {text!r}")
    return _TRUTH[text.lower()]


def numbers(option: str, words: Sequence[str], spans: bool = False) -> np.ndarray:
    """Numbers and `start:stop:count` ranges, joined. With `spans`, `start:stop` is two numbers."""
    parts = []
    for word in " ".join(words).split():
        fields = [number(option, field) for field in word.split(":")]
        if len(fields) == 3:
            count = checks.whole(f"the count in {option} {word}", fields[2], 1, MAX_AXIS_LENGTH)
            parts.append(np.linspace(fields[0], fields[1], count))
        elif len(fields) == 1 or (spans and len(fields) == 2):
            parts.append(np.array(fields, float))
        else:
            raise InputError(f"{option} {word} is no range; write start:stop:count, as in 1:11:500")
    if not parts:
        raise InputError(f"{option} is empty; give one or more values")
    return np.concatenate(parts)


class Number(argparse.Action):
    """Stores one number, so that 1e4 may be a count and 1,5 gets its explanation."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        """Parse and store."""
        setattr(namespace, self.dest, number(option, values))
