"""Phase boundaries as curves, by refining only the cells that a boundary crosses.

This is marching squares on a quadtree. The phase is computed only at nodes of one square *mesh*,
which is finer than the tolerance. A cell whose corners differ in phase has *crossings* on its
edges, which are found by bisection. The straight *chord* between two crossings is accepted if
probes on its two sides have the right phases. Otherwise the cell is cut into four.
"""

import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping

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
from replijax.results.phases import Phases
from replijax.run._compute.batches import Batch
from replijax.run._compute.long_run import find_long_run_on_threads
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import with_units
from replijax.spaces import logs as lg

KIND = KINDS["phase_boundaries"]
MAX_RESOLUTION = 400
MAX_CELLS = 200_000  # of one size; it ends the refinement of a boundary that is too intricate
FINEST_TOLERANCE = 1e-12  # as a share of the longer range, so that rounding keeps the nodes apart
# The tolerance is at least this many spacings of the mesh. A probe lies half as far from its chord,
# which leaves room for rounding both of them to nodes.
SPACINGS_A_TOLERANCE = 4
PROBE_DISTANCE = 2
NO_PHASE = -1  # where the run is invalid

Node = tuple[int, int]  # a cell goes by its lowest corner
Edge = tuple[Node, Node]  # a crossing is an edge of length 1 whose ends differ in phase
Chord = tuple[Edge, Edge]
Pair = tuple[int, int]  # of phases


@dataclasses.dataclass(frozen=True)
class _Mesh:
    """A square mesh over two parameters. Its nodes are pairs of whole numbers from 0 to `side`."""

    names: list[str]
    low: np.ndarray
    high: np.ndarray
    side: int
    cell_size: int  # of the first cells, in spacings; a power of 2, so that they can be halved

    @classmethod
    def of(
        cls, names: list[str], low: np.ndarray, high: np.ndarray, tolerance: float, resolution: int
    ) -> "_Mesh":
        """The coarsest that is fine enough for `tolerance`, with `resolution` cells a side."""
        spacings_a_cell = SPACINGS_A_TOLERANCE * (high - low).max() / tolerance / resolution
        cell_size = 2 ** max(math.ceil(math.log2(spacings_a_cell)), 0)
        return cls(names, low, high, cell_size * resolution, cell_size)

    def first_cells(self) -> list[Node]:
        """The cells before any is cut."""
        corners = range(0, self.side, self.cell_size)
        return [(x, y) for x in corners for y in corners]

    def parameters(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the two parameters at these positions, one a row."""
        values = self.low + (self.high - self.low) * positions / self.side
        return dict(zip(self.names, values.T, strict=True))


class _Phases:
    """The phase at nodes of a mesh, each computed once, in batches."""

    def __init__(
        self, population: DeterministicPopulation, mesh: _Mesh, start: np.ndarray, max_steps: int
    ) -> None:
        self._population = population
        self._mesh = mesh
        self._logs = lg.log_on_host(population._chart.entries(start), float)
        self._phases = Phases(population._coordinates)
        self._dtype = backend.driver_dtype()
        self._limits = checked_limits(None, max_steps, self._dtype)
        self.at: dict[Node, int] = {}
        self.statuses = collections.Counter[str]()

    def compute(self, nodes: Iterable[Node]) -> None:
        """Find the phase at those of the `nodes` where it is not known yet."""
        new = sorted(set(nodes) - self.at.keys())
        if not new:
            return
        parameters = self._mesh.parameters(np.array(new))
        batch = Batch.of(self._population, parameters, len(new), self._dtype)
        logs = np.tile(self._logs, (len(new), 1))
        long_run = find_long_run_on_threads(batch, logs, *self._limits, thread_count(None))
        self.statuses.update(tally(long_run.code))
        codes = self._phases.codes(self._population._chart.values(long_run.frequency))
        phases = np.where(long_run.code == Code.INVALID, NO_PHASE, codes)
        self.at.update(zip(new, phases.tolist(), strict=True))

    def compute_at_ends(self, edge_lists: Iterable[list[Edge]]) -> None:
        """The same at both ends of all these edges."""
        self.compute(node for edges in edge_lists for edge in edges for node in edge)

    def differ(self, edge: Edge) -> bool:
        """Whether the two ends of an edge are in different phases."""
        return self.at[edge[0]] != self.at[edge[1]]

    def pair(self, edge: Edge) -> Pair:
        """The phases at its ends, the lower first."""
        low, high = sorted(self.at[node] for node in edge)
        return low, high

    def name(self, pair: Pair) -> str:
        """That of the boundary between two phases, as in "C-D"."""
        names = self._phases.names
        return "-".join("invalid" if phase == NO_PHASE else names[phase] for phase in pair)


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
    tolerance = checks.real("tolerance", tolerance, low=FINEST_TOLERANCE * (high - low).max())
    resolution = checks.whole("resolution", resolution, 1, MAX_RESOLUTION)
    middle = {name: np.array([it]) for name, it in zip(names, (low + high) / 2, strict=True)}
    population = with_units(population, start, middle)._identified()
    start = population._chart.start_values(start)

    mesh = _Mesh.of(names, low, high, tolerance, resolution)
    phases = _Phases(population, mesh, start, max_steps)
    curves = [
        (phases.name(pair), curve)
        for pair, chords in sorted(_find_chords(phases, mesh).items())
        for curve in _join(chords)
    ]
    warn_of_failures(phases.statuses, "points")

    description = provenance.describe(
        population,
        ranges=dict(ranges),
        tolerance=tolerance,
        resolution=resolution,
        start=start,
        parameters=[KIND.name_for(population, name) for name in names],
    )
    attributes = description | {"evaluations": len(phases.at)} | KIND.tag
    return _dataset(population, mesh, curves).assign_attrs(attributes)


def _dataset(
    population: DeterministicPopulation, mesh: _Mesh, curves: list[tuple[str, list[Edge]]]
) -> xr.Dataset:
    """The named curves, with one point in the middle of each crossing."""
    middles = [np.mean(crossing, axis=0) for _, curve in curves for crossing in curve]
    parameters = mesh.parameters(np.array(middles).reshape(-1, 2))
    lengths = [len(curve) for _, curve in curves]
    columns = {KIND.name_for(population, name): values for name, values in parameters.items()}
    columns["curve"] = np.repeat(np.arange(len(curves)), lengths)
    columns["between"] = np.repeat(np.array([name for name, _ in curves], str), lengths)
    return xr.Dataset({name: ("point", column) for name, column in columns.items()})


def _find_chords(phases: _Phases, mesh: _Mesh) -> dict[Pair, list[Chord]]:
    """The chords between each pair of phases, from ever smaller cells."""
    chords: dict[Pair, list[Chord]] = collections.defaultdict(list)
    cells = mesh.first_cells()
    size = mesh.cell_size
    while cells:
        if len(cells) > MAX_CELLS:
            raise InputError("the boundaries are too intricate at this tolerance; raise tolerance")
        crossings = _crossings(phases, cells, size)
        probes = {
            cell: _probes(ends[0], ends[1], mesh.side)
            for cell, ends in crossings.items()
            if len(ends) == 2
        }
        phases.compute_at_ends(probes.values())
        cells = []
        for cell, ends in crossings.items():
            pairs = {phases.pair(edge) for edge in [*ends, *probes.get(cell, [])]}
            is_one_chord = len(ends) == 2 and len(pairs) == 1
            if size > 1 and not is_one_chord:
                cells += _quarters(cell, size)
                continue
            # A cell that is too small to cut may hold several chords.
            for pair in pairs:
                alike = [edge for edge in ends if phases.pair(edge) == pair]
                chords[pair] += list(zip(alike[::2], alike[1::2], strict=False))
        size //= 2
    return chords


def _crossings(phases: _Phases, cells: list[Node], size: int) -> dict[Node, list[Edge]]:
    """For each cell whose corners differ in phase, a crossing on each edge whose ends do."""
    phases.compute_at_ends(_edges(cell, size) for cell in cells)
    crossed = {cell: list(filter(phases.differ, _edges(cell, size))) for cell in cells}
    crossing_on = _bisect(phases, {edge for edges in crossed.values() for edge in edges})
    return {cell: [crossing_on[edge] for edge in edges] for cell, edges in crossed.items() if edges}


def _quarters(cell: Node, size: int) -> list[Node]:
    left, bottom = cell
    offsets = (0, size // 2)
    return [(left + i, bottom + j) for i in offsets for j in offsets]


def _edges(cell: Node, size: int) -> list[Edge]:
    left, bottom = cell
    right = left + size
    top = bottom + size
    return [
        ((left, bottom), (right, bottom)),
        ((left, bottom), (left, top)),
        ((right, bottom), (right, top)),
        ((left, top), (right, top)),
    ]


def _bisect(phases: _Phases, edges: set[Edge]) -> dict[Edge, Edge]:
    """A crossing on each edge. All are halved together, so that their middles make one batch."""
    brackets = {edge: edge for edge in edges}
    while True:
        middles = {
            edge: ((a[0] + b[0]) // 2, (a[1] + b[1]) // 2)
            for edge, (a, b) in brackets.items()
            if math.dist(a, b) > 1
        }
        if not middles:
            return brackets
        phases.compute(middles.values())
        for edge, middle in middles.items():
            a, b = brackets[edge]
            brackets[edge] = (a, middle) if phases.differ((a, middle)) else (middle, b)


def _probes(first: Edge, second: Edge, side: int) -> list[Edge]:
    """Two pairs of nodes that straddle the chord between these crossings.

    They lie at its thirds, since a boundary that bends like an S would still meet it in the middle.
    """
    a = np.mean(first, axis=0)
    b = np.mean(second, axis=0)
    normal = PROBE_DISTANCE * (b - a)[::-1] * [1, -1] / math.dist(a, b)
    thirds = [a + share * (b - a) for share in (1 / 3, 2 / 3)]
    nodes = np.rint([[it - normal, it + normal] for it in thirds]).clip(0, side).astype(int)
    return [(tuple(one), tuple(other)) for one, other in nodes.tolist()]


def _join(chords: list[Chord]) -> list[list[Edge]]:
    """Chain the chords that share a crossing into curves."""
    links = collections.defaultdict(list)
    for a, b in chords:
        links[a].append(b)
        links[b].append(a)
    curves = []
    # The crossings with one link come first, so that an open curve is followed from an end.
    for first in sorted(links, key=lambda edge: (len(links[edge]), edge)):
        curve = [first]
        while links[curve[-1]]:
            following = links[curve[-1]].pop()
            links[following].remove(curve[-1])
            curve.append(following)
        if len(curve) > 1:
            curves.append(curve)
    return curves
