"""Whether a store holds the same sweep as a plan, and if not, what differs."""

import hashlib
import json
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from replijax._core import compositions, user_code
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax.games.base import focal_payoff
from replijax.populations import Population
from replijax.populations._mutating import Mutating
from replijax.populations._namespace import NO_GAME
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results import provenance
from replijax.results.kinds import SPACE
from replijax.run._compute.probe import all_payoffs_kernel
from replijax.run._grid.grid import spread
from replijax.run._plan import Plan

CHECKSUMS = 4  # for each table of numbers, each with other weights
CHECKSUM_TOLERANCE = 1e-13  # allows for machines and releases that round differently
SAMPLED_GROUPS = 2000  # where there are too many compositions of a group to list them all


@Kernel
def _payoffs_kernel(population: Population, mates: Array) -> Array:
    focal = jnp.arange(len(population.game.strategies), dtype=jnp.int32)
    over_mates = jax.vmap(focal_payoff, (None, None, 0))
    payoffs = jax.vmap(over_mates, (None, 0, None))(population.game, focal, mates)
    if not isinstance(population, Mutating):
        return payoffs.ravel()
    return jnp.append(payoffs, population.mutation_matrix(mates.dtype))


@Kernel.brief
def _rule_kernel(population: DeterministicPopulation, states: Array) -> Array:
    return jax.vmap(population._dynamics.definition)(states).ravel()


def fingerprints(plan: Plan) -> dict[str, str]:
    """The attributes by which a store notices an edit of its model that keeps every name."""
    return {"game_checksums": provenance.to_json(_checksums(plan)), "code_digest": _digest(plan)}


def _digest(plan: Plan) -> str:
    """A hash of all that the user's code computes, or "" if there is none.

    It misses no edit, but holds only while the libraries that trace the code stay the same.
    """
    parts = "".join(population._digest for population in plan.grid.static_populations())
    parts += plan.observers.digest if plan.observers.has_own_code else ""
    return parts and hashlib.sha256(parts.encode()).hexdigest()[:32]


def _checksums(plan: Plan) -> list[float]:
    """Weighted means of the payoffs and mutations in a sample of cells, then of a user's rule.

    Unlike a hash, they can be compared across releases, and machines that round differently.
    """
    sample = [plan.grid.population_at(cell) for cell in plan.grid.sample()]
    with backend.exact_arithmetic():
        tables = [_payoffs_kernel(it, _groups(it)) for it in sample if it._has_plain_game]
        tables += [np.ravel(all_payoffs_kernel(it)) for it in sample if it._game._roles]
        for population in sample:
            own_rule = not user_code.is_built_in(type(population))
            if own_rule and isinstance(population, DeterministicPopulation):
                weights = spread(np.arange(1, 9), population._space.size)
                tables.append(_rule_kernel(population, population._space.rescaled(weights, axis=1)))
    # An axis holds only the labels of its rules and graphs, and the sample may have missed some.
    runs = (getattr(plan.job, "seed", 0), plan.grid.replicates or 1)
    text = "".join(it._fingerprint(*runs) for it in plan.grid.static_populations())
    if plan.grid.sweeps("population.rule"):  # a label may hide the values of a rule's parameters
        rules = (it._rule_object for it in plan.grid.static_populations())
        text += "".join(provenance.to_json(vars(it)) for it in rules if it)
    if text:
        tables.append(np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8) / 64)
    # arcsinh keeps one huge payoff from hiding a change in the others.
    return [
        float(np.mean(np.arcsinh(np.nan_to_num(table)) * np.cos(wave * np.arange(len(table)))))
        for table in tables
        for wave in range(1, CHECKSUMS + 1)
    ]


def _groups(population: Population) -> np.ndarray:
    """Every composition of mates, or a spread of them for a lattice with very many strategies."""
    n = len(population.game.strategies)
    mates = population.players - 1
    if compositions.count(mates, n) * n <= compositions.MAX_TABLE_ENTRIES:
        return population._mates().astype(float)
    strategy_of_mate = (spread(np.arange(SAMPLED_GROUPS), mates) * n).astype(int)
    return np.eye(n)[strategy_of_mate].sum(axis=1)


def differences(stored: xr.Dataset, plan: Plan) -> list[str]:
    """Each difference, in words. Chunks, threads, devices and workers make none."""
    ours = plan.attributes()
    found = list(
        _changes(
            {name: stored.attrs[name] for name in ("game", "population")},
            {name: ours[name] for name in ("game", "population")},
        )
    )
    found += _changes({"the space": stored.attrs.get(SPACE)}, {"the space": ours.get(SPACE)})
    if found:
        return found
    found += _changes({"the axes": stored.status.dims}, {"the axes": tuple(plan.grid.axes)})
    coordinates = plan.coordinates()
    if set(stored.coords) != set(coordinates) and not found:
        there, here = (sorted(map(str, it)) for it in (stored.coords, coordinates))
        found += _changes({"the coordinates": there}, {"the coordinates": here})
    for name, (_, values) in coordinates.items():
        if name in stored.coords:
            found += _axis_changes(name, stored[name].values.tolist(), values.tolist())
    for group in ("parameters", "settings"):
        old = json.loads(stored.attrs[group])
        new = json.loads(str(ours[group]))
        if group == "parameters":  # a store from before a parameter was added has its default
            old = _defaults(plan.grid.population, new) | _respelt(plan.grid.population, old)
        swept = {*plan.grid.axes, *stored.dims} if group == "parameters" else set()
        names = [name for name in old | new if name not in swept]
        found += _changes(*({name: it.get(name) for name in names} for it in (old, new)))
    if not found and _edited(stored, plan):
        population = plan.grid.population
        what = f"the payoffs or mutations of {ours['game']}"
        has_rule = population._has_own_code or population._site_dims
        rule = f"the rule of {ours['population']} or " if has_rule else ""
        rule += "the graph or " if "node" in population._site_dims else ""
        rule += "an observable or " if plan.observers.has_own_code else ""
        if population._game is NO_GAME:
            return [f"{rule.removesuffix(' or ')} has been edited"]
        found.append(f"{rule}{what} have been edited")
    return found


def _defaults(population: Population, names: Iterable[str]) -> dict[str, object]:
    specs = {name: population._spec(name) for name in names}
    return {name: it.default for name, it in specs.items() if isinstance(it.default, str | bool)}


def _respelt(population: Population, parameters: dict[str, object]) -> dict[str, object]:
    """A store's parameters under the names that the population lists: "rule" for "game.rule"."""
    known = population.parameters
    return {
        population._canonical_name(name) if name in known else name: value
        for name, value in parameters.items()
    }


def is_certain(stored: xr.Dataset, plan: Plan) -> bool:
    """Whether `differences` sees every edit, and not only one that shows in a sample of cells."""
    # Every release of replijax keeps the hash of a user's code, but another JAX may change it.
    any_release = {"replijax": None}
    libraries = json.loads(stored.attrs["versions"]) | any_release
    same_tracer = libraries == provenance.versions() | any_release
    return not _digest(plan) or ("code_digest" in stored.attrs and same_tracer)


def _edited(stored: xr.Dataset, plan: Plan) -> bool:
    if is_certain(stored, plan) and stored.attrs.get("code_digest", "") != _digest(plan):
        return True
    old = json.loads(stored.attrs["game_checksums"])
    new = _checksums(plan)
    if len(old) > len(new):
        return True
    return not np.allclose(old, new[: len(old)], rtol=0, atol=CHECKSUM_TOLERANCE)


def _changes(old: dict[str, object], new: dict[str, object]) -> Iterator[str]:
    for name in old:
        if old[name] != new[name]:
            shown = f"is {old[name]} there and {new[name]} here"
            yield f"{name} {shown if len(shown) < 150 else 'differs'}"


def _axis_changes(name: str, old: list[object], new: list[object]) -> Iterator[str]:
    if len(old) != len(new):
        yield f"{name} has {len(old)} values there and {len(new)} here"
    elif old != new:
        i = next(i for i, (a, b) in enumerate(zip(old, new, strict=True)) if a != b)
        yield f"{name}[{i}] is {old[i]} there and {new[i]} here"
