"""The options with which a command would make a saved result again."""

import re
from typing import Any

import numpy as np
import xarray as xr

from replijax._core.errors import InputError
from replijax.cli.configs import alterations
from replijax.cli.configs.reading import COMMAND, as_arguments
from replijax.cli.options.model import GAMES, POPULATIONS, read_model
from replijax.cli.options.parser import Parser
from replijax.results import blocks
from replijax.results.kinds import origin_of
from replijax.results.phases import coexistence_of
from replijax.results.provenance import AXES, OF_RULE, AxisFingerprint, entries, to_json
from replijax.run._grid.axes import REPLICATE, START
from replijax.storage import records
from replijax.storage._store.layout import OWN_MARK
from replijax.storage.tables import as_table

SWEEP_SETTINGS = ("steps", "average_last", "seed", "tolerance", "max_steps", "dtype", "refine")
# For each word in the column `command` of the table of kinds, the settings that are its options.
SETTINGS = {
    "sweep": ("start", *SWEEP_SETTINGS, "refine_tolerance", "observe", "survival", "stationary"),
    "waiting-time": ("start", "until", "method", "precision", "max_steps", "seed"),
    "simulate": ("start", "steps", "seed", "record_every", "dtype", "observe"),
    "basins": ("starts", "seed", "tolerance", "max_steps", "link_distance"),
    "threshold": ("start", "steps", "average_last", "seed", "survives", "above", "runs"),
    "bifurcate": (
        "start",
        "max_step",
        "scan",
        "samples",
        "max_period",
        "resolution",
        "starts",
        "seed",
    ),
}
ANY_GRAPH = "scale-free:10:2"  # stands in for the real one while a config is checked
# A config can name only a class or a function that lies at the top of a file.
_CODE = re.compile(r".+\.py:[^\W\d]\w*", re.IGNORECASE)


def options_of(saved: xr.Dataset) -> dict[str, object]:
    """The table of a config file. A result that no command can make is refused."""
    result = as_table(records.from_dataset(saved))
    if blocks.declared(result.attrs):
        result = _as_one_population(result)
    settings = entries(result.attrs, "settings")
    command = _command(result, settings)
    is_run = command == "simulate" and "time" in result.dims
    if is_run and result.time.size and result.time.values[0] != 0:
        raise _beyond_the_command_line("a start that is an earlier run, or lacks its first times")
    alterations.check_unaltered(result, command, settings)
    axes = _axes(alterations.grid_of(result, command, settings), result, settings)
    if command in ("threshold", "bifurcate"):
        axes = {settings["parameter"]: ":".join(map(repr, settings["span"]))} | axes
    own = _settings(result, command, settings, axes)
    model = _model(result, command, axes)
    _check_is_read_back(result, model, axes)
    return {COMMAND: command} | model | own | _axes_as_options(axes, command, result)


def _as_one_population(result: xr.Dataset) -> xr.Dataset:
    """A result with a space, with its values along one axis `strategy`. Those are never read."""
    coordinates = blocks.coordinates_of(result)
    sizes = blocks.strategy_axes(coordinates)
    if OWN_MARK in result.attrs and set(coordinates.space) <= set(result.data_vars):
        blanks = {
            name: it.copy(data=np.broadcast_to(np.int8(0), it.shape))
            for name, it in result.items()
            if name in coordinates.space
        }
        result = result.assign(blanks)
    flat = blocks.flattened(result)
    recorded = {name: it for name, it in entries(flat.attrs, AXES).items() if name not in sizes}
    if AXES in flat.attrs:
        recorded["strategy"] = AxisFingerprint.of(flat.strategy.values)
        flat.attrs[AXES] = to_json(recorded)
    return flat


def _model(result: xr.Dataset, command: str, axes: dict[str, Any]) -> dict[str, Any]:
    """The options for the game, the population and each parameter that is not an axis."""
    sources = entries(result.attrs, "sources")
    if command == "waiting-time" and "until" in sources:
        raise _beyond_the_command_line("a condition that is a function")
    for name, source in sources.items():
        if name != "graph" and name not in axes:
            _check_is_in_a_file(source)
    table: dict[str, Any] = {}
    for kind, known in (("game", GAMES), ("population", POPULATIONS)):
        names = [name for name, it in known.items() if it.__name__ == result.attrs[kind]]
        table[kind] = sources.get(kind) or next(iter(names), result.attrs[kind])
    if table["game"] == "NoGame":
        del table["game"]
    elif table["game"] == "TabulatedNormalForm":
        raise _beyond_the_command_line("a NormalForm made of arrays")
    elif table["game"] in ("matrix", "table"):
        table["strategies"] = _strategies(result)
    parameters = entries(result.attrs, "parameters")
    for name in [name for name, it in parameters.items() if isinstance(it, dict)]:
        parameters |= {f"{name}[{role}]": it for role, it in parameters.pop(name).items()}
    parameters |= {name: it for name, it in sources.items() if name in parameters}
    if "graph" in parameters and "graph" not in sources and "graph" not in axes:
        raise _beyond_the_command_line("a graph that came from no file or generator")
    if command == "sweep" and "fixation" in result:
        parameters.pop("nu", None)  # which the limit of rare mutation refuses
    swept = {name.removeprefix("game.").removeprefix("population.") for name in axes} | set(axes)
    return table | {
        _option_for(name, command, result): value
        for name, value in parameters.items()
        if name not in swept
    }


def _option_for(parameter: str, command: str, result: xr.Dataset) -> str:
    """A parameter that shares its name with an option of the command goes by its owner's too."""
    owner = "rule" if parameter in entries(result.attrs, OF_RULE).get("names", ()) else "game"
    return f"{owner}.{parameter}" if parameter in SETTINGS[command] else parameter


def _axes_as_options(axes: dict[str, Any], command: str, result: xr.Dataset) -> dict[str, Any]:
    """The axes under the names that the command reads as parameters, and not as its own options."""

    def option(axis: str) -> str:
        return axis if axis == START else _option_for(axis, command, result)

    options = {option(name): values for name, values in axes.items()}
    if "together" in axes:
        options["together"] = [list(map(option, names)) for names in axes["together"]]
    return options


def _strategies(result: xr.Dataset) -> list[str]:
    if "strategy" not in result.coords:
        if recorded := entries(result.attrs, "settings").get("strategies"):
            return recorded
        raise _beyond_the_command_line("no record of its strategies' names")
    return result.strategy.values.tolist()


def _settings(result: xr.Dataset, command: str, settings: dict, axes: dict) -> dict[str, Any]:
    """The command's own options."""
    own = {name: settings[name] for name in SETTINGS[command] if settings.get(name) is not None}
    lists_starts = not isinstance(own.get("starts", 0), int)
    if lists_starts or _is_state(own.get("start"), result, command, axes):
        raise _beyond_the_command_line("a start that is a whole array")
    if isinstance(own.get("start"), dict):
        given = {name: it for name, it in own["start"].items() if it is not None}
        own["start"] = [f"{name}={','.join(map(str, np.ravel(it)))}" for name, it in given.items()]
    if settings.get("graph_seed", settings.get("seed")) != settings.get("seed"):
        raise _beyond_the_command_line("the graph of an earlier run")
    if "observe" in own:
        functions = entries(result.attrs, "observers")
        for source in functions.values():
            if not source.isidentifier():  # which is the name of a memory
                _check_is_in_a_file(source)
        if not set(own["observe"]) <= {*functions, "mean_payoff"}:
            raise _beyond_the_command_line("a built-in observable under another name")
        own["observe"] = [
            f"{it}={functions[it]}" if it in functions else it for it in own["observe"]
        ]
    if command == "sweep":
        survival = entries(result.attrs, "survival") if "survival" in result.attrs else None
        first = own.pop("survival", {})
        if "refine" in own and survival not in (None, first):
            raise alterations.altered("it was refined by other phases than it has")
        share = coexistence_of(result.attrs)
        if "refine" in own and share != settings.get("coexistence"):
            raise alterations.altered("it was refined by other phases than it has")
        if share is not None:
            own["coexistence"] = share
        thresholds = first if survival is None else survival
        if thresholds:
            own["survival"] = [f"{name}={share}" for name, share in thresholds.items()]
    if command == "simulate" and "snapshot_time" in result.coords:
        own["snapshots"] = np.ravel(result.snapshot_time).tolist()
    return own


def _check_is_in_a_file(source: str) -> None:
    if not _CODE.fullmatch(source):
        name = source.rpartition(":")[2]
        raise _beyond_the_command_line(f"code without a name in a .py file ({name or 'unnamed'})")


def _check_is_read_back(result: xr.Dataset, model: dict, axes: dict) -> None:
    """Refuse unless the command line makes this very model of the options.

    A model with a user's code is not built, since looking at a result never runs that.
    """
    table = model | {name: it for name, it in axes.items() if name not in (START, "replicates")}
    table.pop("together", None)  # which may name the start, and that is no part of the model
    if "graph" in axes and not all(re.search(r"[:./\\]", it) for it in axes["graph"]):
        raise _beyond_the_command_line("graphs that are not named by their file or generator")
    if "graph" in table:  # its file need not be on this machine
        table["graph"] = ANY_GRAPH
        table.pop("weight", None)
    if ".py:" in str(table).lower():
        return
    try:
        read, _ = read_model(Parser("replijax"), as_arguments(table), spans=True)
    except InputError as error:
        raise _beyond_the_command_line(f"options that the command refuses ({error})") from None
    population = read.population
    if "strategy" in result.coords and _strategies(result) != list(population.strategies):
        raise alterations.altered("strategies were selected or renamed")
    known = {*entries(result.attrs, "parameters")}
    known |= {population._canonical_name(it) for it in axes if it in table}
    for name in set(population.parameters) - known:
        if population._spec(name).kind in ("float", "int"):  # a release may have lacked an option
            raise alterations.altered(f"the axis {name} was dropped or reduced")


def _command(result: xr.Dataset, settings: dict) -> str:
    """The command that makes results of this kind."""
    kind = origin_of(result)
    # Only Python starts a branch from a given point, and such a branch records no span.
    if not kind.command or (kind.command == "bifurcate" and "span" not in settings):
        raise InputError("no command makes a result of this kind, so it has no config; use Python")
    if not settings or "parameters" not in result.attrs:
        raise _beyond_the_command_line("no record of its parameters and settings")
    for name in kind.variables:
        if name not in result:
            raise alterations.altered(f"the variable {name} was left out")
    return kind.command


def _beyond_the_command_line(what: str) -> InputError:
    return InputError(f"this result has {what}, which no config can hold; repeat it in Python")


def _is_state(start: Any, result: xr.Dataset, command: str, axes: dict) -> bool:
    """Whether a recorded start is the state of each site, and not just frequencies."""
    if start is None or START in axes:
        return False
    if isinstance(start, dict):  # of memories, and perhaps of strategies
        ranks = (np.ndim(it) - (name == "strategy") for name, it in start.items())
        return max(ranks) > 0 or _is_state(start.get("strategy"), result, command, axes)
    if isinstance(start, str):
        return False
    is_run = command == "simulate"
    has_starts = is_run and START in result.dims
    # A network's state is a list too, but of strategy numbers, whose sum is seldom 1.
    is_of_nodes = is_run and "node" in result.dims and np.sum(start) > 1.5
    return np.ndim(start) > (2 if has_starts else 1) or is_of_nodes


def _axes(grid: list[dict[str, np.ndarray]], result: xr.Dataset, settings: dict) -> dict[str, Any]:
    """The options for the axes, in their order."""
    axes: dict[str, Any] = {}
    for moving in grid:
        for name, values in moving.items():
            if name == REPLICATE:
                axes["replicates"] = len(values)
            elif name == START and isinstance(settings.get("start"), list):
                axes[name] = _starts(settings["start"], _strategies(result))
            else:
                axes[name] = _range(values)
        if len(moving) > 1 and len(values) > 1:
            axes.setdefault("together", []).append(list(moving))
    return axes


def _starts(starts: list, strategies: list[str]) -> str:
    """Each by a word if it has one, and otherwise by its numbers."""

    def spelt(start: Any) -> str:
        if start is None or isinstance(start, str):
            return start or "uniform"
        if np.shape(start) != (len(strategies),):
            raise _beyond_the_command_line("a start that is a whole array")
        name = strategies[np.argmax(start)]
        is_word = max(start) == sum(start) and re.fullmatch(r"[^\W\d_]\w*", name)
        return name if is_word and name != "uniform" else " ".join(map(repr, start))

    return "; ".join(map(spelt, starts))


def _range(values: np.ndarray) -> object:
    """The shortest spelling that gives these very numbers."""
    if values.dtype.kind == "f" and len(values) > 3:
        first, last = values[[0, -1]].tolist()
        if np.array_equal(values, np.linspace(first, last, len(values))):
            return f"{first!r}:{last!r}:{len(values)}"
        if first * last > 0 and np.array_equal(values, np.geomspace(first, last, len(values))):
            return f"{first!r}:{last!r}:{len(values)}:log"
    return values.tolist()
