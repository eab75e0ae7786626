"""Whether a store holds the same sweep as a plan, and if not, what differs."""

import json
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from replijax import backend
from replijax.backend import Kernel
from replijax.games.base import focal_payoff
from replijax.populations import Population
from replijax.sweeps.plan import Plan

SAMPLED_GROUPS = 64


@Kernel
def _sample_kernel(population: Population, focal: Array, mates: Array) -> Array:
    payoffs = jax.vmap(focal_payoff, (None, 0, 0))(population.game, focal, mates)
    return jnp.append(payoffs, population.mutation_matrix(mates.dtype))


def game_sample(plan: Plan) -> list[float]:
    """Some payoffs and the mutation matrix, in the first and the last cell.

    They tell an edited game from the one that a store began with, though both have one name.
    """
    sample: list[float] = []
    for corner in ([0] * len(plan.grid.shape), [size - 1 for size in plan.grid.shape]):
        cell = plan.grid.cells(tuple(slice(i, i + 1) for i in corner))
        population = cell.population.replace(**{name: it[0] for name, it in cell.columns.items()})
        n, seats = len(population.strategies), population.game.group_size - 1
        # A formula, since the streams of NumPy's generators may change between releases.
        group, seat = np.ogrid[:SAMPLED_GROUPS, :seats]
        mates = np.eye(n)[(group // n + seat * seat * (group // n**2) % 11) % n].sum(axis=1)
        with backend.exact_arithmetic():
            focal = (group[:, 0] % n).astype(np.int32)
            sample += np.nan_to_num(
                _sample_kernel(population.on_host(float), focal, mates)
            ).tolist()
    return sample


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
        old, new = json.loads(stored.attrs["game_sample"]), game_sample(plan)
        if len(old) != len(new) or not np.allclose(old, new, rtol=1e-11, atol=1e-13):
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
