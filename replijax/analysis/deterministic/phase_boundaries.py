"""Phase boundaries as curves, by refining only the cells that a boundary crosses.

All points lie on one lattice, finer than the tolerance. A cell's crossings are bisected along its
edges. The chord between them stands if the phases on its two sides are right at the tolerance's
distance; otherwise the cell is quartered.
"""

import collections
import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.devices import backend
from replijax._core.devices.threads import thread_count
from replijax._core.errors import InputError
from replijax._core.status import Code, tally, warn_of_failures
from replijax._solvers.long_run.convergence import checked_limits
from replijax.analysis._spans import checked_span, real_parameter
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results import provenance
from replijax.results.kinds import KINDS
from replijax.results.phases import leader
from replijax.run._compute.batches import Batch
from replijax.run._compute.long_run import find_long_run_on_threads
from replijax.run._compute.probe import require_deterministic
from replijax.spaces import logs as lg

KIND = KINDS["phase_boundaries"]
MAX_CELLS = 200_000
SLACK = 2  # lattice spacings from a chord to its probes; the tolerance is at least 4

Node = tuple[int, int]
Edge = tuple[Node, Node]
Pair = tuple[int, int]


class _Phases:
    """The phase at lattice nodes, each computed once, in batches."""

    def __init__(self, compute: Callable[[np.ndarray], np.ndarray]) -> None:
        self._compute = compute
        self.at: dict[Node, int] = {}

    def learn(self, nodes: Iterable[Node]) -> None:
        if new := sorted(set(nodes) - self.at.keys()):
            self.at.update(zip(new, self._compute(np.array(new)).tolist(), strict=True))

    def differ(self, edge: Edge) -> bool:
        return self.at[edge[0]] != self.at[edge[1]]

    def pair(self, edge: Edge) -> Pair:
        low, high = sorted(self.at[node] for node in edge)
        return low, high


def phase_boundaries(
    population: DeterministicPopulation,
    ranges: Mapping[str, tuple[float, float]],
    *,
    tolerance: float = 1e-3,
    resolution: int = 32,
    start: Start = None,
    max_steps: int = 10**7,
) -> xr.Dataset:
    """Trace the lines between the phases that `sweep` would give over two parameters.

    Only the cells that a line crosses are refined, so this is far cheaper than a fine grid.

    Args:
        population: A map or a flow.
        ranges: Two real parameters, each with its two ends.
        tolerance: How far a line may be off, in each parameter.
        resolution: The cells along a side of the first grid. A phase that touches none of its
            points is missed.
        start: Where the dynamics start; by default uniform.
        max_steps: When to give up on convergence at a point.

    Returns:
        A Dataset along `point`: the two parameters, `curve` (the number of the line) and
        `between` (the phases on its two sides, as in "C-D").

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> lines = rx.phase_boundaries(population, {"r": (1, 3.5), "c": (1, 2)}, resolution=2)
        >>> lines.between.values[0].item(), lines.r.values[0].round(2).item()
        ('C-D', 2.0)
    """
    require_deterministic(population, "phase_boundaries")
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise InputError(f"give two ranges, as in {{'r': (1, 11), 'rho': (1, 8)}}; got {ranges!r}")
    names = [real_parameter(population, name) for name in population._canonical_names(ranges)]
    low, high = np.sort([checked_span(population, *item) for item in ranges.items()]).T
    tolerance = checks.real("tolerance", tolerance, low=1e-12 * (high - low).max())
    resolution = checks.whole("resolution", resolution, 1, 400)
    size = 2 ** max(math.ceil(math.log2(4 * (high - low).max() / tolerance / resolution)), 0)
    side, dtype = size * resolution, backend.driver_dtype()
    first = population._space.checked(start)
    limits = checked_limits(None, max_steps, dtype)
    statuses: collections.Counter[str] = collections.Counter()

    def values(nodes: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(names, (low + (high - low) * nodes / side).T, strict=True))

    def compute(nodes: np.ndarray) -> np.ndarray:
        batch = Batch.of(population, values(nodes), len(nodes), dtype)
        starts = np.tile(lg.log_on_host(first, float), (len(nodes), 1))
        fates = find_long_run_on_threads(batch, starts, *limits, thread_count(None))
        statuses.update(tally(fates.code))
        return np.where(fates.code == Code.INVALID, -1, leader(fates.frequency))

    population = population._identified()
    phases = _Phases(compute)
    corners = [(x, y) for x in range(0, side, size) for y in range(0, side, size)]
    curves = [
        ("-".join((*population.strategies, "invalid")[i] for i in pair), curve)
        for pair, chords in sorted(_chords(phases, corners, size, side).items())
        for curve in _join(chords)
    ]
    warn_of_failures(statuses, "points")
    nodes = np.array([np.mean(edge, axis=0) for _, curve in curves for edge in curve]).reshape(
        -1, 2
    )
    lengths = [len(curve) for _, curve in curves]
    moving = {KIND.name_for(population, name): it for name, it in values(nodes).items()}
    columns = moving | {
        "curve": np.repeat(np.arange(len(curves)), lengths),
        "between": np.repeat(np.array([name for name, _ in curves], str), lengths),
    }
    settings = {
        "ranges": dict(ranges),
        "tolerance": tolerance,
        "resolution": resolution,
        "start": first,
        "parameters": list(moving),
    }
    attributes = provenance.describe(population, **settings) | {"evaluations": len(phases.at)}
    return xr.Dataset(
        {name: ("point", column) for name, column in columns.items()}, attrs=attributes | KIND.tag
    )


def _chords(
    phases: _Phases, cells: list[Node], size: int, side: int
) -> dict[Pair, list[tuple[Edge, Edge]]]:
    """Pieces of boundary by pair of phases. Each joins two crossings, which are unit edges."""
    chords: dict[Pair, list[tuple[Edge, Edge]]] = collections.defaultdict(list)
    while cells:
        if len(cells) > MAX_CELLS:
            raise InputError("the boundaries are too intricate at this tolerance; raise tolerance")
        phases.learn(node for cell in cells for edge in _edges(cell, size) for node in edge)
        crossed = {cell: list(filter(phases.differ, _edges(cell, size))) for cell in cells}
        found = _bisect(phases, {edge for edges in crossed.values() for edge in edges})
        crossings = {
            cell: [found[edge] for edge in edges] for cell, edges in crossed.items() if edges
        }
        probes = {
            cell: _probes(ends[0], ends[1], side)
            for cell, ends in crossings.items()
            if len(ends) == 2
        }
        phases.learn(node for edges in probes.values() for edge in edges for node in edge)
        cells = []
        for cell, ends in crossings.items():
            pairs = {phases.pair(edge) for edge in [*ends, *probes.get(cell, [])]}
            if size > 1 and (len(ends) > 2 or len(pairs) > 1):
                cells += [
                    (cell[0] + i, cell[1] + j) for i in (0, size // 2) for j in (0, size // 2)
                ]
                continue
            for pair in pairs:
                alike = [edge for edge in ends if phases.pair(edge) == pair]
                chords[pair] += list(zip(alike[::2], alike[1::2], strict=False))
        size //= 2
    return chords


def _edges(cell: Node, size: int) -> list[Edge]:
    (x, y), (right, top) = cell, (cell[0] + size, cell[1] + size)
    return [
        (cell, (right, y)),
        (cell, (x, top)),
        ((right, y), (right, top)),
        ((x, top), (right, top)),
    ]


def _bisect(phases: _Phases, edges: set[Edge]) -> dict[Edge, Edge]:
    """For each edge, a unit edge within it whose ends differ."""
    found = {edge: edge for edge in edges}
    while middles := {
        edge: ((a[0] + b[0]) // 2, (a[1] + b[1]) // 2)
        for edge, (a, b) in found.items()
        if math.dist(a, b) > 1
    }:
        phases.learn(middles.values())
        for edge, middle in middles.items():
            a, b = found[edge]
            found[edge] = (a, middle) if phases.differ((a, middle)) else (middle, b)
    return found


def _probes(first: Edge, second: Edge, side: int) -> list[Edge]:
    """Pairs of nodes that straddle a chord at its thirds; an S-bend would pass at its middle."""
    a, b = np.mean(first, axis=0), np.mean(second, axis=0)
    normal = SLACK * (b - a)[::-1] * [1, -1] / math.dist(a, b)
    spots = [a + share * (b - a) for share in (1 / 3, 2 / 3)]
    nodes = np.rint([[spot - normal, spot + normal] for spot in spots]).clip(0, side).astype(int)
    return [(tuple(one), tuple(other)) for one, other in nodes.tolist()]


def _join(chords: list[tuple[Edge, Edge]]) -> list[list[Edge]]:
    """Chain the chords that share a crossing into curves, open ones from an end."""
    links = collections.defaultdict(list)
    for a, b in chords:
        links[a].append(b)
        links[b].append(a)
    curves = []
    for first in sorted(links, key=lambda edge: (len(links[edge]), edge)):
        curve = [first]
        while links[curve[-1]]:
            following = links[curve[-1]].pop()
            links[following].remove(curve[-1])
            curve.append(following)
        if len(curve) > 1:
            curves.append(curve)
    return curves
