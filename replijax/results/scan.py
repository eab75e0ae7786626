"""What a bifurcation scan returns: every branch and attractor along one parameter."""

import dataclasses

import numpy as np
import xarray as xr

from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.blocks import by_block, flattened
from replijax.results.branches import Bifurcation, Branch, CycleBranch, with_cycles
from replijax.results.kinds import KINDS
from replijax.results.provenance import attributes_of

KIND = KINDS["scan"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """What `bifurcation_scan` found. Printing it gives the bifurcations and the notes.

    Attributes:
        population: The map or flow that was scanned.
        parameter: The name of the parameter that moved.
        branches: Each `Branch` of fixed points, and then each `CycleBranch`.
        bifurcations: Those of all the branches, once each, in order of the parameter.
        orbits: The sampled attractors, as from `orbit_diagram`.
        notes: Sentences on where branches stopped, and on what the search may have missed.
        settings: What was asked for, by the name of the argument.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> scan = rx.bifurcation_scan(crowded, "beta", (2, 3), samples=2, resolution=20)
        >>> [type(it).__name__ for it in scan.branches], [it.kind for it in scan.bifurcations]
        (['Branch', 'CycleBranch'], ['flip'])
    """

    population: DeterministicPopulation
    parameter: str
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    orbits: xr.Dataset
    notes: list[str]
    settings: dict[str, object]

    def __repr__(self) -> str:
        cycles = sum(isinstance(it, CycleBranch) for it in self.branches)
        head = (
            f"Scan along {self.parameter}. Branches: {len(self.branches) - cycles} of fixed "
            f"points, {cycles} of cycles"
        )
        points = [it.in_words([self.parameter]) for it in self.bifurcations] or ["no bifurcation"]
        return "\n".join([head, *(f"  {it}" for it in points), *self.notes])

    def to_dataset(self) -> xr.Dataset:
        """The points of all the branches as one table, in which `branch` numbers them."""
        parts = []
        for number, branch in enumerate(self.branches):
            table = with_cycles(branch, KIND).drop_vars("point")
            parts.append(table.assign(branch=("point", np.full(len(branch.stability), number))))
        whole = xr.concat(parts, "point") if parts else flattened(self.orbits)[["strategy"]]
        moving = [KIND.name_for(self.population, self.parameter)]
        whole.attrs = attributes_of(self.population, **self.settings, parameters=moving) | KIND.tag
        whole = whole.assign_coords(point=np.arange(whole.sizes.get("point", 0)))
        return by_block(whole, self.population._coordinates)
