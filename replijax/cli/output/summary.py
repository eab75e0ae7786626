"""The lines that sum up a sweep. `info` prints them without importing JAX or xarray."""

import math
from collections.abc import Hashable, Mapping, Sequence

from replijax._core.status import OSCILLATIONS
from replijax.results.kinds import SPACE
from replijax.results.phases import COEXISTENCE
from replijax.storage._store.tallies import Tally

MASKED = "masked"  # counts the cells that have no status, since `where` has removed it


def model_in_words(attributes: Mapping) -> str:
    """The game and the population of a result. One with a space may have no game."""
    names = (attributes["game"], attributes["population"])
    return ", ".join(it for it in names if it != "NoGame")


def print_summary(
    attributes: Mapping[str, object],
    sizes: Mapping[Hashable, int],
    phases: Sequence[str],
    is_limit: bool,
    tally: Tally,
) -> None:
    """Print the grid, the share of each phase and the count of unconverged cells."""
    cells = math.prod(sizes.values())
    axes = " x ".join(f"{size} {dim}" for dim, size in sizes.items())
    limit = " in the rare-mutation limit" if is_limit else ""
    print(f"{model_in_words(attributes)}{limit}: {cells:,} cells" + (f" ({axes})" if axes else ""))
    if COEXISTENCE in attributes:
        phases = sorted(+tally.phases, key=lambda name: (len(name), name))
    elif SPACE in attributes:  # its phases are all the combinations, of which few occur
        phases = [it for it in phases if tally.phases[it]]
    print("phases: " + ", ".join(f"{it} {tally.phases[it] / max(cells, 1):.1%}" for it in phases))
    oscillating = sum(tally.statuses[word] for word in OSCILLATIONS)
    inferred = tally.statuses["inferred"]
    pending = tally.statuses["pending"]
    masked = tally.statuses[MASKED]
    if oscillating:
        print(f"oscillating cells, counted by their time average: {oscillating:,}")
    if inferred:
        print(f"cells inferred from their neighbours: {inferred:,} ({inferred / cells:.1%})")
    if pending:
        print(f"pending cells: {pending:,} ({pending / cells:.1%}); the same sweep again resumes")
    if masked:
        print(f"masked cells: {masked:,} ({masked / cells:.1%})")
    print(f"unconverged cells: {cells - pending - masked - tally.phases.total():,}")
