"""An argument parser with one-line errors, and the notation for numbers and axes."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError, unknown_name

MAX_AXIS_LENGTH = 10**8
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NEGATIVE = re.compile(r"-\.?\d")
# argparse takes -1:3:5 and -1e3 for options, so they pass through it behind this character,
# which no real command line can hold.
_SHIELD = "\0"


def _unshielded(text: str) -> str:
    return text.replace(_SHIELD, "")


class _OneLineErrors(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise InputError, where argparse would print its usage text and exit."""
        raise InputError(f"{_unshielded(message)} (see {self.prog} --help)")


class Group:
    """The options under one heading of `--help`."""

    def __init__(
        self, add: Callable[..., argparse.Action], known: dict[str, argparse.Action | None]
    ) -> None:
        self._add = add
        self._known = known  # shared by a parser's groups, since argparse does not list options

    def add_argument(self, *names: str, **settings: object) -> None:
        """Add an argument as argparse does. Its values stay text, so it takes no `type`."""
        action = self._add(*names, **settings)
        action.type = _unshielded
        self._known |= {name: action for name in action.option_strings if name.startswith("--")}


class Parser(Group):
    """Raises InputError, and takes option names in any letter case, with `-` or `_`."""

    def __init__(
        self,
        prog: str,
        description: str | None = None,
        usage: str | None = None,
        epilog: str | None = None,
        add_help: bool = True,
    ) -> None:
        self.prog = prog
        self.aliases: dict[str, str] = {}  # other spellings of options, in lower case
        self._parser = _OneLineErrors(
            prog=prog,
            usage=usage,
            description=description,
            epilog=epilog,
            add_help=add_help,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        super().__init__(self._parser.add_argument, {"--help": None} if add_help else {})

    def add_argument_group(self, title: str, description: str | None = None) -> Group:
        """Start a new heading in `--help`."""
        return Group(self._parser.add_argument_group(title, description).add_argument, self._known)

    def set_defaults(self, **defaults: object) -> None:
        """Set the values of options that are not given."""
        self._parser.set_defaults(**defaults)

    def print_help(self) -> None:
        """Print the text of `--help`."""
        self._parser.print_help()

    def has_option(self, option: str) -> bool:
        """Whether the option exists already."""
        return option in self._known

    def add_numbers(self, group: Group, **helps: str) -> None:
        """Options that take one number each."""
        for name, help in helps.items():
            group.add_argument(option_for(name), action=Number, metavar="N", help=help)

    def add_output_group(self, **helps: str) -> None:
        """Options that name a file to write, and `--quiet`."""
        group = self.add_argument_group("output")
        for name, help in helps.items():
            group.add_argument(option_for(name), metavar="FILE", help=help)
        self.add_quiet(group)

    def add_scales(self) -> None:
        """`--xscale` and `--yscale`."""
        group = self.add_argument_group("pictures")
        for option in ("--xscale", "--yscale"):
            group.add_argument(
                option, choices=("linear", "log"), help="default: as suits the values"
            )

    def add_quiet(self, group: Group) -> None:
        """`--quiet`, which sets `progress`."""
        group.add_argument(
            "--quiet", dest="progress", action="store_false", default=None, help="no progress bar"
        )

    def read(self, arguments: Sequence[str], partly: bool = False) -> argparse.Namespace:
        """Parse the arguments; with `partly`, only those that this parser knows."""
        known = self._known
        spelt = []
        for argument in arguments:
            name, equals, value = argument.partition("=")
            if name.startswith("--") and name not in known:
                plain = name.lower().replace("_", "-")
                alike = [it for it in known if plain == it.lower() or it == self.aliases.get(plain)]
                if not alike and not partly:
                    raise unknown_name("option", name, known)
                name = alike[0] if alike else name
            # A config file gives a switch a value, as in --no-wasteful=true.
            if equals and getattr(known.get(name), "nargs", None) == 0:
                if truth(name, value):
                    spelt.append(name)
                continue
            shield = _SHIELD if _NEGATIVE.match(argument) else ""
            spelt.append(shield + name + equals + value)
        return self._parser.parse_known_args(spelt)[0] if partly else self._parser.parse_args(spelt)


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
    """Numbers and `start:stop:count[:log]` ranges, joined. With `spans`, `start:stop` is two."""
    parts = []
    for word in " ".join(words).split():
        is_log = word.count(":") == 3 and word.lower().endswith(":log")
        fields = [number(option, field) for field in word.split(":")[: 3 if is_log else None]]
        if len(fields) == 3:
            count = checks.whole(f"the count in {option} {word}", fields[2], 1, MAX_AXIS_LENGTH)
            if is_log and np.sign(fields[0]) * np.sign(fields[1]) <= 0:
                raise InputError(f"{option} {word} passes 0; a log range must stay on one side")
            parts.append((np.geomspace if is_log else np.linspace)(fields[0], fields[1], count))
        elif len(fields) == 1 or (spans and len(fields) == 2):
            parts.append(np.array(fields, float))
        else:
            raise InputError(
                f"{option} {word} is no range; write start:stop:count, as in 1:11:500 "
                "or 1e-5:1e-1:50:log"
            )
    if not parts:
        raise InputError(f"{option} is empty; give one or more values")
    return np.concatenate(parts)


class Number(argparse.Action):
    """Stores one number, so that 1e4 may be a count and 1,5 gets its explanation."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: str | Sequence[str] | None,
        option_string: str | None = None,
    ) -> None:
        """Parse and store."""
        setattr(namespace, self.dest, number(str(option_string), str(values)))
