"""The options that choose a game and a population and set their parameters."""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np

import replijax as rx
from replijax._core.errors import InputError
from replijax._core.parameters import Spec, label_of, specs_of
from replijax.cli.classes import ClassFinder
from replijax.cli.games import GAMES
from replijax.cli.parser import Group, Parser, numbers, option_for, truth
from replijax.populations import Population
from replijax.populations._namespace import parameter_directory
from replijax.populations.deterministic import DeterministicPopulation

POPULATIONS: dict[str, type] = {
    "replicator": rx.Replicator,
    "wright-fisher": rx.WrightFisher,
    "lattice": rx.Lattice,
    "network": rx.Network,
    "continuous-replicator": rx.ContinuousReplicator,
    "pairwise-comparison": rx.PairwiseComparison,
    "moran": rx.Moran,
}


@dataclasses.dataclass(frozen=True)
class Model:
    """What the command line asked for: a population, and the parameters given many values."""

    population: Population
    axes: dict[str, np.ndarray | list[str] | list[bool]]
    given: tuple[str, ...]

    @property
    def deterministic(self) -> DeterministicPopulation:
        """The population, for an analysis that itself refuses one that is not deterministic."""
        return cast(DeterministicPopulation, self.population)

    def without_axes(self) -> Population:
        """The population, for a command that takes one value of each parameter."""
        for name in self.axes:
            raise InputError(
                f"{option_for(name)} takes one value here; `replijax sweep` takes many"
            )
        return self.population


def read_model(
    parser: Parser, arguments: Sequence[str], spans: bool = False
) -> tuple[Model, argparse.Namespace]:
    """Add the chosen model's parameters to a command's options, and parse them all."""
    chooser = Parser(prog=parser.prog, add_help=False)
    _add_choices(chooser)
    chooser.add_argument("--graph", nargs="+")
    chooser.set_defaults(population=None)
    chosen = chooser.read(arguments, partly=True)
    chosen.population = chosen.population or ("network" if chosen.graph else "replicator")
    finder = ClassFinder()
    game = finder.find("game", chosen.game, GAMES)
    population = finder.find("population", chosen.population, POPULATIONS)
    directory = parameter_directory(population, game)
    group = parser.add_argument_group(
        "model", "--game and --population decide which parameters there are; add them to --help."
    )
    _add_choices(group)
    option_of = {}
    for name, (owner, spec) in directory.items():
        # A parameter may share its name with one of the command's own options.
        taken = parser.has_option(option_for(name))
        option_of[name] = option_for(f"{owner}.{name}" if taken else name)
        _add_parameter(group, option_of[name], name, spec, spans)
        parser.aliases[option_for(f"{owner}.{spec.name}").lower()] = option_of[name]
    if "strategies" in specs_of(game):
        group.add_argument("--strategies", nargs="+", metavar="NAME", help="one name a strategy")
    options = parser.read(arguments)
    given = getattr(options, "parameters", {})
    first: dict[str, dict[str, object]] = {"game": {}, "population": {}}
    for name, (owner, spec) in directory.items():
        if name in given:
            if spec.holds_objects:
                given[name] = [finder.function(option_of[name], it) for it in given[name]]
            first[owner][spec.name] = given[name][0]
        elif _is_required(game if owner == "game" else population, spec.name):
            raise InputError(f"{name} has no default; give {option_of[name]}")
    if getattr(options, "strategies", None):
        first["game"]["strategies"] = options.strategies
    axes = {name: values for name, values in given.items() if len(values) > 1}
    built = population(game=game(**first["game"]), **first["population"])
    rules = (
        [built.unchecked(rule=it) for it in axes["rule"]]
        if built.site_dims and "rule" in axes
        else []
    )
    for name in given:
        if all(reasons := [it.ignores(name) for it in rules or [built]]):
            raise InputError(f"{option_of[name]} has no effect: {reasons[0]}")
    return Model(built, axes, tuple(given)), options


def add_start(group: Group) -> None:
    """The option `--start`."""
    group.add_argument(
        "--start",
        nargs="+",
        metavar="X",
        help="one frequency a strategy, or one strategy's name (default: uniform)",
    )


def start_from(words: Sequence[str] | None) -> str | np.ndarray | None:
    """Turn the words after `--start` into a strategy's name or an array of frequencies."""
    if words is None:
        return None
    if len(words) == 1 and words[0][:1].isalpha():
        return words[0]
    return numbers("--start", words)


def _is_required(cls: type, name: str) -> bool:
    """Whether a dataclass's field has neither a default nor a factory for one."""
    [field] = (it for it in dataclasses.fields(cls) if it.name == name)
    return field.default is field.default_factory is dataclasses.MISSING


def _add_choices(group: Group) -> None:
    for option, names in (("--game", GAMES), ("--population", POPULATIONS)):
        help = f"{', '.join(names)}, or file.py:Class (default: %(default)s)"
        group.add_argument(option, default=next(iter(names)), metavar="NAME", help=help)


def _rows(option: str, words: Sequence[str]) -> list[np.ndarray]:
    """The rows of a matrix that was typed as "1 0; 0 1"."""
    return [numbers(option, [row]) for row in " ".join(words).split(";")]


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
                given[name] = [_rows(option, words)]
            else:
                given[name] = (
                    words
                    if spec.kind in ("str", "choice") or spec.holds_objects
                    else numbers(option, words, spans)
                )

    default = "" if spec.default is dataclasses.MISSING else f" (default: {label_of(spec.default)})"
    choices = f": {', '.join(map(label_of, spec.choices))}" if spec.choices else ""
    choices += ', as in "1 0; 0 1"' if spec.kind == "array" else ""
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
