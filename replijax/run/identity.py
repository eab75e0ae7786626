"""Whether a store holds the same sweep as a plan, and if not, what differs."""

import json
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from replijax._core import backend, compositions
from replijax._core.backend import Kernel
from replijax.games.base import focal_payoff
from replijax.populations import Population
from replijax.run.plan import Plan

CHECKSUMS = 4
SCATTERED_CELLS = 8
SAMPLED_GROUPS = 2000


@Kernel
def _payoffs_kernel(population: Population, mates: Array) -> Array:
    focal = jnp.arange(len(population.strategies), dtype=jnp.int32)
    over_mates = jax.vmap(focal_payoff, (None, None, 0))
    payoffs = jax.vmap(over_mates, (None, 0, None))(population.game, focal, mates)
    return jnp.append(payoffs, population.mutation_matrix(mates.dtype))


def game_checksums(plan: Plan) -> list[float]:
    """Weighted means of all the payoffs and mutations, in a sample of the cells.

    They tell an edited game from the one that a store began with, though both have one name.
    Unlike a hash, they can be compared across machines that round differently.
    """
    sums: list[float] = []
    for corner in _sampled_cells(plan.grid.shape):
        cell = plan.grid.cells(tuple(slice(i, i + 1) for i in corner))
        population = cell.population.replace(**{name: it[0] for name, it in cell.columns.items()})
        with backend.exact_arithmetic():
            numbers = _payoffs_kernel(population.on_host(float), _groups(population))
        # arcsinh keeps one huge payoff from hiding a change in the others.
        numbers = np.arcsinh(np.nan_to_num(numbers))
        for wave in range(1, CHECKSUMS + 1):
            sums.append(float(np.mean(numbers * np.cos(wave * np.arange(len(numbers))))))
    return sums


def _sampled_cells(shape: tuple[int, ...]) -> list[list[int]]:
    """The first, middle and last cell, then some off the diagonal, where `b - c` is not zero."""
    diagonal = [[int(share * (size - 1)) for size in shape] for share in (0, 0.5, 1)]
    scattered = _spread(np.arange(1, SCATTERED_CELLS + 1), len(shape)) * shape
    return diagonal + scattered.astype(int).tolist()


def _groups(population: Population) -> np.ndarray:
    """Every composition of mates, or a spread of them for a lattice with very many strategies."""
    n, seats = len(population.strategies), population.players - 1
    if compositions.count(seats, n) * n <= compositions.MAX_TABLE_ENTRIES:
        return population.mates().astype(float)
    turns = _spread(np.arange(SAMPLED_GROUPS), seats)
    return np.eye(n)[(turns * n).astype(int)].sum(axis=1)


def _spread(numbers: np.ndarray, dimensions: int) -> np.ndarray:
    """A point of the unit cube for each number, by a formula that no library release changes."""
    return numbers[:, None] * 2 ** (np.arange(1, dimensions + 1) / (dimensions + 1)) % 1


def differences(stored: xr.Dataset, plan: Plan) -> list[str]:
    """Each difference, in words. Chunks, threads, devices and workers make none."""
    ours = plan.attributes()
    found = list(
        _changes(
            {name: stored.attrs[name] for name in ("game", "population")},
            {name: ours[name] for name in ("game", "population")},
        )
    )
    if found:
        return found
    found += _changes({"the axes": stored.status.dims}, {"the axes": tuple(plan.grid.axes)})
    for name, values in plan.coordinates().items():
        if name in stored.coords:
            found += _axis_changes(name, stored[name].values.tolist(), values.tolist())
    for group in ("parameters", "settings"):
        old, new = json.loads(stored.attrs[group]), json.loads(ours[group])
        names = [name for name in old | new if name not in {*plan.grid.axes, *stored.dims}]
        found += _changes(*({name: it.get(name) for name in names} for it in (old, new)))
    if not found:
        old, new = json.loads(stored.attrs["game_checksums"]), game_checksums(plan)
        if len(old) > len(new) or not np.allclose(old, new[: len(old)], rtol=0, atol=1e-13):
            found.append(f"the payoffs or mutations of {ours['game']} have been edited")
    return found


def _changes(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name in old:
        if old[name] != new[name]:
            shown = f"is {old[name]} there and {new[name]} here"
            yield f"{name} {shown if len(shown) < 150 else 'differs'}"


def _axis_changes(name: str, old: list[Any], new: list[Any]) -> Iterator[str]:
    if len(old) != len(new):
        yield f"{name} has {len(old)} values there and {len(new)} here"
    elif old != new:
        i = next(i for i, (a, b) in enumerate(zip(old, new, strict=True)) if a != b)
        yield f"{name}[{i}] is {old[i]} there and {new[i]} here"
