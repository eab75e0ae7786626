"""The options with which a command would make a saved result again."""

import json
from typing import Any

import numpy as np
import xarray as xr

from replijax._core.errors import InputError
from replijax.cli.config import COMMAND
from replijax.cli.games import GAMES
from replijax.cli.model import POPULATIONS
from replijax.storage import records
from replijax.storage.tables import as_table

SWEEP_SETTINGS = ("steps", "average_last", "seed", "tolerance", "max_steps", "dtype", "refine")
SETTINGS = {
    "sweep": ("start", *SWEEP_SETTINGS, "refine_tolerance", "observe", "survival"),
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
CELLS = {"sweep": "status", "basins": "attractors", "threshold": "estimate"}


def options_of(saved: xr.Dataset) -> dict[str, object]:
    """The table of a config file. A result that no command can make is refused."""
    result = as_table(records.from_dataset(saved))
    command = _command(result)
    settings, sources = (json.loads(result.attrs.get(it, "{}")) for it in ("settings", "sources"))
    table: dict[str, Any] = {COMMAND: command}
    for kind, known in (("game", GAMES), ("population", POPULATIONS)):
        names = [name for name, it in known.items() if it.__name__ == result.attrs[kind]]
        table[kind] = sources.get(kind) or next(iter(names), result.attrs[kind])
    if "strategy" in result.coords and table["game"] in ("matrix", "table"):
        table["strategies"] = result.strategy.values.tolist()
    parameters = json.loads(result.attrs["parameters"])
    parameters |= {name: it for name, it in sources.items() if name in parameters}
    if "graph" in parameters and "graph" not in sources:
        raise _beyond_the_command_line("a graph that came from no file or generator")
    axes = _axes(result, result[CELLS[command]].dims if command in CELLS else (), settings)
    if command in ("threshold", "bifurcate"):
        axes = {settings["parameter"]: ":".join(map(repr, settings["span"]))} | axes
    own = {name: settings[name] for name in SETTINGS[command] if settings.get(name) is not None}
    if not isinstance(own.get("starts", 0), int) or _is_state(own.get("start"), result, axes):
        raise _beyond_the_command_line("a start that is a whole array, or an earlier run")
    if "observe" in own:
        functions = json.loads(result.attrs.get("observers", "{}"))
        own["observe"] = [
            f"{it}={functions[it]}" if it in functions else it for it in own["observe"]
        ]
    if "survival" in result.attrs:
        own["survival"] = json.loads(result.attrs["survival"])
    if "survival" in own:
        own["survival"] = [f"{name}={share}" for name, share in own["survival"].items()]
    if "snapshot_time" in result.coords:
        own["snapshots"] = result.snapshot_time.values.tolist()
    if "fixation" in result:
        parameters.pop("nu", None)  # which the limit of rare mutation refuses
    # A parameter that shares its name with an option of the command goes by its owner's too.
    fixed = {
        f"game.{name}" if name in SETTINGS[command] else name: value
        for name, value in parameters.items()
        if name not in axes
    }
    return table | fixed | own | axes


def _command(result: xr.Dataset) -> str:
    if "parameters" in result.attrs:
        is_branch = "bifurcation" in result and "span" in json.loads(result.attrs["settings"])
        marks = {
            "threshold": "estimate" in result,
            "basins": "attractors" in result,
            "bifurcate": is_branch,
            "simulate": "final_state" in result,
            "sweep": "phase" in result and "direction" not in result.dims,
        }
        for command in (name for name, fits in marks.items() if fits):
            return command
    raise InputError("no command makes a result of this kind, so it has no config; use Python")


def _beyond_the_command_line(what: str) -> InputError:
    return InputError(f"this result has {what}, which no config can hold; repeat it in Python")


def _is_state(start: Any, result: xr.Dataset, axes: dict) -> bool:
    if "time" in result.coords and result.time.values[0] != 0:
        return True
    if start is None or "start" in axes:
        return False
    return np.ndim(start) > 1 + ("start" in result.dims) or (
        "node" in result.dims and np.sum(start) > 1.5
    )


def _axes(result: xr.Dataset, dims: tuple, settings: dict) -> dict[str, Any]:
    axes: dict[str, Any] = {}
    for dim in dims:
        riders = [str(it) for it in result.coords if result[it].dims == (dim,) and it != dim]
        if dim == "replicate":
            axes["replicates"] = result.sizes[dim]
            continue
        for name in riders or [dim]:
            is_start = name == "start" and isinstance(settings.get("start"), list)
            axes[name] = (
                _starts(settings["start"], result[name].values)
                if is_start
                else _range(result[name].values)
            )
        if riders:
            axes.setdefault("together", []).append(riders)
    return axes


def _starts(starts: list, labels: np.ndarray) -> str:
    if any(np.ndim(it) > 1 for it in starts):
        raise _beyond_the_command_line("a start that is a whole array")
    words = (
        str(label)
        if it is None or (max(it) == sum(it) and " " not in label)
        else " ".join(map(repr, it))
        for it, label in zip(starts, labels, strict=True)
    )
    return "; ".join(words)


def _range(values: np.ndarray) -> object:
    """The shortest spelling that gives these very numbers."""
    if values.dtype.kind == "f" and len(values) > 3:
        first, last = values[[0, -1]].tolist()
        if np.array_equal(values, np.linspace(first, last, len(values))):
            return f"{first!r}:{last!r}:{len(values)}"
        if first * last > 0 and np.array_equal(values, np.geomspace(first, last, len(values))):
            return f"{first!r}:{last!r}:{len(values)}:log"
    return values.tolist()
