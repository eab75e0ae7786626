"""The lines that sum up a sweep. `info` prints them without importing JAX or xarray."""

import math
from collections.abc import Hashable, Mapping, Sequence

from replijax._core.status import OSCILLATIONS
from replijax.storage._store.tallies import Tally

MASKED = "masked"  # counts the cells that have no status, since `where` has removed it


def print_summary(
    attributes: Mapping[str, object],
    sizes: Mapping[Hashable, int],
    strategies: Sequence[str],
    is_limit: bool,
    tally: Tally,
) -> None:
    """Print the grid, the share of each phase and the count of unconverged cells."""
    cells = math.prod(sizes.values())
    axes = " x ".join(f"{size} {dim}" for dim, size in sizes.items())
    limit = " in the rare-mutation limit" if is_limit else ""
    print(
        f"{attributes['game']}, {attributes['population']}{limit}: {cells:,} cells"
        + (f" ({axes})" if axes else "")
    )
    print(
        "phases: " + ", ".join(f"{it} {tally.phases[it] / max(cells, 1):.1%}" for it in strategies)
    )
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
