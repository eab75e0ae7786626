"""The frame of a result that has numbers for each state of a finite population."""

import numpy as np
import xarray as xr

from replijax.populations.finite.birth_death import BirthDeath
from replijax.results import provenance
from replijax.results.kinds import Kind


def by_state(
    population: BirthDeath,
    counts: np.ndarray,
    kind: Kind,
    axes: dict[str, tuple[str, np.ndarray]] | None = None,
) -> xr.Dataset:
    """A result of this kind that so far holds only the states, and any axes of a grid."""
    return xr.Dataset(
        {"counts": (("state", "strategy"), counts.copy())},
        {"strategy": list(population.strategies), **(axes or {})},
        provenance.describe(population, axes) | kind.tag,
    )
