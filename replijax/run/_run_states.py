"""A run's states as the variables of its result: the final one, and its snapshots.

An array of a state that has a name of its own, such as a memory, is `final_state_NAME` and
`snapshot_NAME`.
"""

import zlib
from collections.abc import Sized
from typing import Any

import jax
import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.populations import Population
from replijax.populations._dynamics.base import State
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results import provenance

FINAL, SNAPSHOT = "final_state", "snapshot"


def numbered_names(population: Population) -> list[str]:
    """The variables that may hold the arrays of a final state, in the order of its leaves."""
    if isinstance(population, DeterministicPopulation):
        return [FINAL, "final_log_state"]
    return [FINAL, *(f"{FINAL}_{number}" for number in range(1, 1000))]


def saved_parts(population: Population, result: xr.Dataset) -> dict[str, Any]:
    """The named arrays of the final state of an earlier run, as far as this population has them."""
    observed = provenance.observables(result.attrs)
    variables = {name: f"{FINAL}_{name}" for name in population._dynamics.part_names}
    return {
        name: as_saved(result[it])
        for name, it in variables.items()
        if it in result and it not in observed
    }


def edited_parts(population: Population, result: xr.Dataset) -> dict[str, Any]:
    """Those of them that a user has changed. The others are read from their numbered copies."""
    return {
        name: values
        for name, values in saved_parts(population, result).items()
        if result[f"{FINAL}_{name}"].attrs.get("crc32") != _checksum(values)
    }


def _checksum(values: Any) -> int:
    return zlib.crc32(np.asarray(values, float).tobytes())


def as_saved(variable: xr.DataArray) -> Any:
    """Its numbers. A network keeps the labels, to put them in the order of its own nodes."""
    return variable if "node" in variable.dims else variable.values


def final_state(
    population: Population, state: State, last: np.ndarray, dims: tuple[str, ...], step: int
) -> dict[str, xr.Variable]:
    """The variables from which a later run goes on. `last` is its last record, along `dims`."""
    dynamics = population._dynamics
    leaves = dynamics.saved(state)
    if isinstance(population, DeterministicPopulation):
        chart = population._chart
        leaves[0] = chart.values(last).astype(last.dtype)  # the same but for rounding
        if chart.coordinates.by_block:
            units = {"units": provenance.to_json(chart.units)}
            return {
                FINAL: xr.Variable(dims, leaves[0], {"time": step}),
                "final_log_state": xr.Variable((*dims[:-1], "entry"), leaves[1], units),
            }
    variables = {}
    for name, leaf in zip(numbered_names(population), leaves, strict=False):
        own = dims if leaf.shape == last.shape else _own_axes(name, leaf.ndim)
        variables[name] = xr.Variable(
            _site_dims(population, state) or own, leaf.copy(), {"time": step}
        )
    for name, (axes, values) in _named(population, state, FINAL).items():
        of_copy = {} if population._site_dims else {"crc32": _checksum(values)}
        variables[name] = xr.Variable(axes, values.copy(), {"time": step, **of_copy})
    return variables


def in_snapshot(population: Population, state: State) -> dict[str, tuple[tuple[str, ...], Any]]:
    """The axes and the array of each variable that a snapshot of this state has."""
    dims = _site_dims(population, state)
    of_sites = {SNAPSHOT: (dims, population._dynamics.sites(state))} if dims else {}
    return of_sites | _named(population, state, SNAPSHOT)


def snapshot_times(
    given: object, population: Population, start: Any, state: State, span: tuple[int, int]
) -> np.ndarray:
    """The checked times of a run over this `span`, from its `state` or else from its `start`."""
    if given is None:
        return np.zeros(0, int)
    if state is None:
        # Only the shape, so that too many snapshots are refused before even one state is made.
        first_state = population._dynamics.first_state
        key = np.zeros(2, np.uint32)
        state = jax.eval_shape(lambda key, start: first_state(key, start), key, start)
    arrays = [array for _, array in in_snapshot(population, state).values()]
    if not arrays:
        raise InputError(
            "snapshots show a Lattice, a Network, or another state that is a table of strategy "
            "numbers or a dict; leave them out for this population"
        )
    count = len(given) if isinstance(given, Sized) else 1
    size = count * sum(it.size * it.dtype.itemsize for it in arrays)
    checks.fits_in_memory(f"{count:,} snapshots", size, "take fewer")
    times = checks.real_array("a snapshot time", given, *span).ravel()
    return np.unique([checks.whole("a snapshot time", time) for time in times]).astype(int)


def _named(
    population: Population, state: State, prefix: str
) -> dict[str, tuple[tuple[str, ...], Any]]:
    """The axes and the array of each named part of a state, by the name of its variable."""
    parts = population._dynamics.parts(state)
    # A user's state may hold a lattice too. Its first table is taken for that.
    lattice = next((it.shape for it in parts.values() if it.ndim == 2), None)
    variables = {}
    for name, part in parts.items():
        sites = population._site_dims or (("y", "x") if part.shape == lattice else ())
        own = _own_axes(f"{prefix}_{name}", part.ndim - len(sites))
        if part.shape[len(sites) :] == (len(population.strategies),):
            own = ("strategy",)
        variables[f"{prefix}_{name}"] = ((*sites, *own), part)
    return variables


def _own_axes(variable: str, count: int) -> tuple[str, ...]:
    return tuple(f"{variable}_axis_{axis}" for axis in range(count))


def _site_dims(population: Population, state: State) -> tuple[str, ...]:
    """The axes of a state that holds one strategy a site. A user's table of numbers is one."""
    is_table = getattr(state, "ndim", 0) == 2 and state.dtype.kind in "biu"
    return population._site_dims or (("y", "x") if is_table else ())
