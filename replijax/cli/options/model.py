"""The options that choose a game and a population and set their parameters."""

import argparse
import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

import replijax as rx
from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.parameters import Spec, label_of, specs_of
from replijax.cli.options import rules
from replijax.cli.options.classes import ClassFinder
from replijax.cli.options.parser import Group, Parser, numbers, option_for, truth
from replijax.cli.shared_flags import UNDECIDABLE, name_in
from replijax.games._matrix_text import read_matrix, typed_rows
from replijax.populations import Population
from replijax.populations._namespace import OWNERS, NoGame, parameter_directory
from replijax.populations.deterministic import DeterministicPopulation

_ENTRY = re.compile(r"--([\w.-]+\[[^=]*\])(=|$)")
_OF_THE_START = re.compile(r"--(start\.[^=]+)(=|$)")

GAMES: dict[str, type] = {
    "punishing-institutions": rx.games.PunishingInstitutions,
    "public-goods": rx.games.PublicGoods,
    "optional-public-goods": rx.games.OptionalPublicGoods,
    "peer-punishment": rx.games.PeerPunishment,
    "stag-hunt": rx.games.StagHunt,
    "social-dilemma": rx.games.SocialDilemma,
    "matrix": rx.games.Matrix,
    "table": rx.games.Table,
}
POPULATIONS: dict[str, type] = {
    "replicator": rx.Replicator,
    "wright-fisher": rx.WrightFisher,
    "lattice": rx.Lattice,
    "network": rx.Network,
    "continuous-replicator": rx.ContinuousReplicator,
    "pairwise-comparison": rx.PairwiseComparison,
    "moran": rx.Moran,
    "logit": rx.Logit,
    "smith": rx.Smith,
    "brown-von-neumann-nash": rx.BrownVonNeumannNash,
}


@dataclasses.dataclass(frozen=True)
class Model:
    """What the command line asked for: a population, and the parameters given many values."""

    population: Population
    axes: dict[Any, Any]  # as `rx.sweep` takes a grid
    given: tuple[str, ...]  # the parameters that were set to anything but their default
    spans: dict[str, tuple[float, float]]  # the axes that were written as start:stop
    start_values: dict[str, float]  # such as "start.resource", where it has only one value

    @property
    def deterministic(self) -> DeterministicPopulation:
        """The population, for an analysis that itself refuses one that is not deterministic."""
        return cast(DeterministicPopulation, self.population)

    def without_axes(self) -> Population:
        """The population, for a command that takes one value of each parameter."""
        for key in self.axes:
            name = key if isinstance(key, str) else key[0]
            raise InputError(
                f"{option_for(name)} takes one value here; `replijax sweep` takes many"
            )
        return self.population


def read_model(
    parser: Parser,
    arguments: Sequence[str],
    spans: bool = False,
    start_is_axis: bool = False,
    add_last: Callable[[], None] | None = None,
) -> tuple[Model, argparse.Namespace]:
    """Add the chosen model's parameters to a command's options, and parse them all.

    `add_last` adds the options that give way to a parameter of the same name.
    """
    finder = ClassFinder()
    game, population = _chosen_classes(parser.prog, arguments, finder)
    rule = rules.chosen_class(parser.prog, arguments, population, game, finder)
    directory = _as_spelt(parameter_directory(population, game, rule), population, arguments)
    _warn_of_shared_flags(parser, game, arguments)
    option_of = _add_model_options(parser, game, directory, arguments, spans)
    if add_last:
        add_last()
    options = parser.read(arguments)
    given = getattr(options, "parameters", {})

    # The population is built with the first value of each parameter, and its rule before it.
    first: dict[str, dict[str, object]] = {owner: {} for owner in OWNERS}
    for name, (owner, spec) in sorted(directory.items(), key=lambda it: it[1][0] != "rule"):
        if name in given:
            if spec.holds_objects:
                found = (finder.function(option_of[name], it) for it in given[name])
                given[name] = [rules.built(it, first["rule"]) for it in found]
            # A Matrix reads a file itself, with the names in it.
            is_of_matrix = game is rx.games.Matrix and name == "matrix"
            if isinstance(given[name][0], Path) and not is_of_matrix:
                given[name] = [read_matrix(given[name][0]).numbers]
            first[owner][spec.name] = given[name][0]
        elif owner == "game" and type(_own_game(population)) is game:
            continue
        elif _is_required({"game": game, "rule": rule}.get(owner) or population, spec.name):
            raise InputError(f"{name} has no default; give {option_of[name]}")
    if getattr(options, "strategies", None):
        first["game"]["strategies"] = options.strategies
    if game is not NoGame:
        first["population"]["game"] = _game(game, population, first["game"])
    built = population(**first["population"])
    if first["rule"]:
        built = built.replace(**{f"rule.{name}": it for name, it in first["rule"].items()})
    of_the_start = [name for name in given if name.startswith("start.")]
    if of_the_start and not start_is_axis:
        raise InputError(f"--{of_the_start[0]} is an axis of a sweep; here write it in --start")
    entries = {name: it[0] for name, it in given.items() if name not in (*directory, *of_the_start)}
    built = built.replace(**entries) if entries else built

    axes = {name: values for name, values in given.items() if len(values) > 1}
    if any(
        name not in of_the_start and built._full_name(name) == "population.rule" for name in axes
    ):
        # Each rule on the axis is to have these values.
        axes |= {
            name: it[0]
            for name, it in given.items()
            if len(it) == 1 and directory.get(name, "?")[0] == "rule"
        }
    single = {name: given.pop(name)[0] for name in of_the_start if name not in axes}
    # A parameter that is given its default does not count, since a config may list them all.
    changed = [
        name
        for name, values in given.items()
        if name not in of_the_start
        and (name in axes or not np.array_equal(built.value(name), built._spec(name).default))
    ]
    _refuse_ignored(built, axes, {name: option_of[name] for name in changed})
    starts = start_from(getattr(options, "start", None))
    if isinstance(starts, list) and start_is_axis:
        axes["start"] = starts
        options.start = None
    ranges = {name: tuple(given[name]) for name in getattr(options, "spans", ())}
    return Model(
        built, _zipped(axes, options.together or []), tuple(changed), ranges, single
    ), options


def _chosen_classes(prog: str, arguments: Sequence[str], finder: ClassFinder) -> tuple[type, type]:
    """The game and the population. They are read first, since they decide the other options."""
    chooser = Parser(prog=prog, add_help=False)
    _add_choices(chooser)
    chooser.add_argument("--graph", nargs="+")
    chooser.set_defaults(population=None, game=None)
    chosen = chooser.read(arguments, partly=True)
    population = chosen.population or ("network" if chosen.graph else "replicator")
    game = finder.find("game", chosen.game or next(iter(GAMES)), GAMES)
    found = finder.find("population", population, POPULATIONS)
    if "game" not in specs_of(found):
        if chosen.game:
            raise InputError(f"{found.__name__} has a space and plays no game; leave out --game")
        return NoGame, found
    own = _own_game(found)
    return type(own) if own and not chosen.game else game, found


def _own_game(population: type) -> rx.Game | None:
    """The default game of a population with a space, which was usually written for that one."""
    spec = specs_of(population).get("game")
    has_space = isinstance(getattr(population, "space", None), rx.Space)
    return spec.default if spec and has_space and isinstance(spec.default, rx.Game) else None


def _game(game: type, population: type, values: dict[str, object]) -> rx.Game:
    own = _own_game(population)
    return own.replace(**values) if own and type(own) is game else game(**values)


def _add_model_options(
    parser: Parser,
    game: type,
    directory: dict[str, tuple[str, Spec]],
    arguments: Sequence[str],
    spans: bool,
) -> dict[str, str]:
    """Add an option for each parameter, and each typed entry of an array. Gives them by name."""
    group = parser.add_argument_group(
        "model", "--game and --population decide which parameters there are; add them to --help."
    )
    _add_choices(group)
    group.add_argument(
        "--together",
        nargs="+",
        action="append",
        metavar="NAME",
        help="parameters whose values go together, in place of every combination",
    )
    option_of = {}
    for name, (owner, spec) in directory.items():
        # A parameter may share its name with one of the command's own options.
        taken = parser.has_option(option_for(name))
        option_of[name] = option_for(f"{owner}.{name}" if taken else name)
        _add_parameter(group, option_of[name], name, spec, spans)
        parser.aliases[option_for(f"{owner}.{spec.name}").lower()] = option_of[name]
    for entry in dict.fromkeys(it[1] for it in map(_ENTRY.match, arguments) if it):
        name = entry.partition("[")[0].replace("-", "_") + entry[entry.index("[") :]
        option_of[name] = f"--{entry}"
        _add_parameter(
            group, option_of[name], name, Spec(name, "float", dataclasses.MISSING), spans
        )
    for name in dict.fromkeys(it[1] for it in map(_OF_THE_START.match, arguments) if it):
        _add_parameter(group, f"--{name}", name, Spec(name, "float", dataclasses.MISSING), spans)
    if "strategies" in specs_of(game):
        group.add_argument("--strategies", nargs="+", metavar="NAME", help="one name a strategy")
    return option_of


def _refuse_ignored(population: Population, axes: dict[str, Any], options: dict[str, str]) -> None:
    """Refuse the option of a parameter that has no effect under any of the update rules given."""
    by_rule = [
        population._unchecked(**{name: rule})
        for name in axes
        if population._site_dims
        and not name.startswith("start.")
        and population._full_name(name) == "population.rule"
        for rule in axes[name]
    ]
    for name, option in options.items():
        reasons = [it._ignores(name) for it in by_rule or [population]]
        if all(reasons):
            raise InputError(f"{option} has no effect: {reasons[0]}")


def _as_spelt(
    directory: dict[str, tuple[str, Spec]], population: type, arguments: Sequence[str]
) -> dict[str, tuple[str, Spec]]:
    """The parameters under the names that were typed, which the axes of the result then have.

    This matters only where a game's parameter keeps a plain name that the population has too.
    """
    typed = {name_in(argument).removeprefix("no_") for argument in arguments}
    spelt = {}
    for name, (owner, spec) in directory.items():
        is_kept = owner == "game" and name in specs_of(population)
        full_name = f"game.{name}"
        spelt[full_name if is_kept and full_name.lower() in typed else name] = (owner, spec)
    return spelt


def _warn_of_shared_flags(parser: Parser, game: type, arguments: Sequence[str]) -> None:
    """Say how a flag was read, if it may have been meant for the game."""
    typed = {name_in(argument) for argument in arguments}
    for name in UNDECIDABLE.get(parser.prog.split()[-1], ()):
        if name in typed and name in specs_of(game) and f"game.{name}" not in typed:
            warnings.warn(
                f"{option_for(name)} is taken as the command's option; to set the parameter of "
                f"{game.__name__}, write {option_for(f'game.{name}')}",
                stacklevel=2,
            )


def _zipped(axes: dict[str, Any], groups: list[list[str]]) -> dict[Any, Any]:
    """The axes, with those of each group of `--together` as one, where its first one was."""
    keys: dict[str, Any] = {name: name for name in axes}
    for words in groups:
        names = tuple(checks.choice("axis for --together", word, axes) for word in words)
        if len({len(axes[name]) for name in names}) > 1:
            counts = ", ".join(f"{name} has {len(axes[name])}" for name in names)
            raise InputError(f"--together needs as many values of each, but {counts}")
        keys |= dict.fromkeys(names, names)
    return {
        key: axes[key] if isinstance(key, str) else list(zip(*map(axes.get, key), strict=True))
        for key in keys.values()
    }


def add_start(group: Group) -> None:
    """The option `--start`."""
    group.add_argument(
        "--start",
        nargs="+",
        metavar="X",
        help="one frequency a strategy, or one strategy's name (default: uniform). Several "
        'names, or rows as in "D; 0.5 0.5", are several starts. On a lattice or a network, also '
        "stripes, patch:C:D or halves:C+D:D; and memories, as in strategy=C aspiration=2. With a "
        "space, as in users=0.3,0.7 resource=0.5",
    )


def add_observe(group: Group) -> None:
    """The option `--observe`."""
    group.add_argument(
        "--observe",
        nargs="+",
        metavar="NAME",
        help="also record mean_payoff, a memory, or file.py:function",
    )


def start_from(words: Sequence[str] | None) -> Any:
    """The words after `--start` as a strategy's name, frequencies, or a list of such."""
    if words is None:
        return None
    if any("=" in word for word in words):
        return dict(map(_block_of_start, words))
    has_rows = any(";" in word or "[" in word for word in words)
    if not has_rows and all(word[:1].isalpha() for word in words):
        parts = list(words)
    elif rows := typed_rows(" ".join(words)):
        return [np.array(row) for row in rows] if checks.has_rows(rows) else np.array(rows)
    else:
        parts = [it.strip() for it in " ".join(words).split(";") if it.strip()] or [""]
    starts = [part if part[:1].isalpha() else numbers("--start", [part]) for part in parts]
    if len(starts) == 1:
        return starts[0]
    return [None if isinstance(it, str) and it == "uniform" else it for it in starts]


def _block_of_start(word: str) -> tuple[str, object]:
    """A word such as "users=0.3,0.7", "users=C" or "resource=0.5"."""
    name, equals, text = word.partition("=")
    if not equals:
        raise InputError(
            f"--start takes BLOCK=VALUES for each block, as in users=0.3,0.7; got {word!r}"
        )
    if text[:1].isalpha():
        return name, text
    values = numbers("--start", text.split(","))
    return name, values if len(values) > 1 else values[0]


def _is_required(cls: type, name: str) -> bool:
    """Whether a dataclass's field has neither a default nor a factory for one."""
    [field] = (it for it in dataclasses.fields(cls) if it.name == name)
    return field.default is field.default_factory is dataclasses.MISSING


def _add_choices(group: Group) -> None:
    for option, names in (("--game", GAMES), ("--population", POPULATIONS)):
        help = f"{', '.join(names)}, or file.py:Class (default: %(default)s)"
        group.add_argument(option, default=next(iter(names)), metavar="NAME", help=help)


def _array(option: str, words: Sequence[str]) -> object:
    """An array from a CSV file, or typed as "1 0; 0 1", on several lines, or as [[1,0],[0,1]]."""
    text = " ".join(words).strip()
    rows = typed_rows(text)
    if rows is not None:
        return rows
    looks_typed = re.fullmatch(r"[-+.,:;\deE\s]*", text) or re.search(r"[;\n]", text)
    if len(words) == 1 and not looks_typed:
        return Path(text)
    return [numbers(option, [row]) for row in re.split(r"[;\n]", text) if row.strip()]


def _add_parameter(group: Group, option: str, name: str, spec: Spec, spans: bool) -> None:
    """Add the option that collects a parameter's values, and `--no-NAME` for a flag."""

    class Collect(argparse.Action):
        # One dict for all parameters keeps the axes in the order in which they were typed.
        def __call__(
            self,
            parser: argparse.ArgumentParser,
            namespace: argparse.Namespace,
            values: str | Sequence[str] | None,
            option_string: str | None = None,
        ) -> None:
            words = list(values or ())
            given = vars(namespace).setdefault("parameters", {})
            if name in given:
                raise InputError(f"{option} is given twice; put all its values after one {option}")
            if spec.kind == "bool":
                given[name] = [truth(option, word) for word in words] or [option_string == option]
            elif spec.kind == "array":
                given[name] = [_array(option, words)]
            else:
                if spans and len(words) == 1 and words[0].count(":") == 1 and spec.kind == "float":
                    vars(namespace).setdefault("spans", []).append(name)
                given[name] = (
                    words
                    if spec.kind in ("str", "choice") or spec.holds_objects
                    else numbers(option, words, spans)
                )

    default = "" if spec.default is dataclasses.MISSING else f" (default: {label_of(spec.default)})"
    choices = f": {', '.join(map(label_of, spec.choices))}" if spec.choices else ""
    choices += ', as in "1 0; 0 1", or a CSV file' if spec.kind == "array" else ""
    help = (spec.doc + choices + default).replace("%", "%%")
    if spec.kind == "bool":
        group.add_argument(
            option, action=Collect, dest=argparse.SUPPRESS, nargs="*", metavar="BOOL", help=help
        )
        group.add_argument(
            f"--no-{option[2:]}",
            action=Collect,
            dest=argparse.SUPPRESS,
            nargs=0,
            help=f"{option} false",
        )
    else:
        group.add_argument(
            option, action=Collect, dest=argparse.SUPPRESS, nargs="+", metavar="X", help=help
        )
