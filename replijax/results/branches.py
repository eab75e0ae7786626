"""What a continuation returns: a branch of fixed points or of cycles, with its bifurcations."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import xarray as xr

from replijax._core.aliases import States
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.blocks import by_block
from replijax.results.kinds import KINDS, Kind
from replijax.results.provenance import attributes_of
from replijax.results.solutions import PeriodicOrbit


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A special point of a branch or a scan. `continue_bifurcation` follows it in two parameters.

    Attributes:
        kind: "fold", "branch_point", "flip", "hopf", "neimark_sacker" or "torus". In two
            parameters, "cusp", "bogdanov_takens" or "resonance".
        parameters: The value of every real parameter at the point, by name.
        state: The frequency of each strategy, or a dict by block. For a cycle, at one of its
            points.
        along: The parameter whose continuation found it.
        tangent: The direction of that branch: in each frequency, and then in `along`. It is empty
            for a cycle, and may be so in two parameters.
        period: That of the cycle which bifurcates, and 1 for a fixed point. A Hopf point has that
            of the cycle which it starts.
        criticality: Of a Hopf point or a flip: as a rule "supercritical" or "subcritical".
        cycle: The cycle that bifurcates, or None for a fixed point.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> [flip] = rx.continuation(crowded, "beta", (2, 4)).bifurcations
        >>> flip.kind, flip.criticality, round(flip.parameters["beta"], 4)
        ('flip', 'supercritical', 2.6829)
    """

    kind: str
    parameters: dict[str, float]
    state: States
    along: str
    tangent: np.ndarray = dataclasses.field(repr=False)
    period: float = 1
    criticality: str = ""
    cycle: PeriodicOrbit | None = dataclasses.field(default=None, repr=False)

    def in_words(self, names: Iterable[str]) -> str:
        """The point and the values of these parameters, as in "fold at F = 8.84183"."""
        what = f"{self.criticality} {self.kind}".strip()
        if self.cycle is not None or self.kind in ("hopf", "flip"):
            what += f" of period {self.period:.7g}"
        where = ", ".join(f"{name} = {self.parameters[name]:.9g}" for name in names)
        return f"{what} at {where}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A curve of fixed points, from `continuation`, `continue_fold` or `continue_bifurcation`.

    Row k of each array is for the k-th point of the curve.

    Attributes:
        population: The map or flow in which it was followed.
        parameters: The values of the one or two parameters that move, by name.
        states: The frequencies, with one column a strategy; or a dict by block.
        eigenvalues: Those of the Jacobian, one for each free direction, the fastest-growing first.
        stability: "stable", "saddle", "source" or "nonhyperbolic".
        bifurcations: Its special points, in their order along it.
        stopped: Why it ends: "range" (it left the parameter's range), "simplex" (it left the
            simplex), "closed" (it is a loop), "stalled" or "max_points". Of the reasons for its
            two ends, this is the more serious.
        settings: What was asked for, as far as a saved result records it.
        ends: The reasons for its first and its last point. One is "start" if it begins there.
        period: For each point 1, since it is fixed.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> branch = rx.continuation(crowded, "beta", (2, 4))
        >>> branch.stability[[0, -1]].tolist(), branch.stopped
        (['stable', 'source'], 'range')
    """

    population: DeterministicPopulation
    parameters: dict[str, np.ndarray]
    states: States
    eigenvalues: np.ndarray
    stability: np.ndarray
    bifurcations: list[Bifurcation]
    stopped: str
    settings: dict[str, object] = dataclasses.field(default_factory=dict)
    ends: tuple[str, str] = ("start", "range")

    @property
    def period(self) -> np.ndarray:
        """For each point 1, since it is fixed."""
        return np.ones(len(self.stability), int)

    def __repr__(self) -> str:
        kinds = [point.kind for point in self.bifurcations]
        return (
            f"{type(self).__name__}({len(self.stability)} points in "
            f"{' and '.join(self.parameters)}, "
            f"bifurcations={kinds}, stopped={self.stopped!r})"
        )

    def row_of(self, point: Bifurcation) -> int:
        """The row of the arrays in which one of its `bifurcations` lies."""
        values = self.population._coordinates.values
        distance = np.abs(values(self.states) - values(point.state)).sum(axis=1)
        for name, along in self.parameters.items():
            distance = distance + np.abs(along - point.parameters[name])
        return int(distance.argmin())

    def to_dataset(self) -> xr.Dataset:
        """The points as a Dataset, in which `bifurcation` gives the kind of each special one.

        A parameter that is called like another variable has its full name, as in `game.state`.
        """
        return by_block(self._table(KINDS["branch"]), self.population._coordinates)

    def _table(self, kind: Kind) -> xr.Dataset:
        """The points as a Dataset of this kind, which decides the names of the parameters."""
        bifurcation = np.full(len(self.stability), "", "U15")
        for point in self.bifurcations:
            bifurcation[self.row_of(point)] = point.kind
        moving = {kind.name_for(self.population, name): it for name, it in self.parameters.items()}
        columns = {**moving, "stability": self.stability, "bifurcation": bifurcation}
        attributes = attributes_of(
            self.population, **self.settings, stopped=self.stopped, parameters=list(moving)
        )
        return xr.Dataset(
            {"state": (("point", "strategy"), self.population._coordinates.values(self.states))}
            | {name: ("point", values) for name, values in columns.items()},
            {"point": np.arange(len(self.stability)), "strategy": list(self.population.strategies)},
            attributes | kind.tag,
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CycleBranch(Branch):
    """A curve of cycles, from `continue_cycle` or `continue_bifurcation`.

    Row k of each array is for the k-th cycle of the curve.

    Attributes:
        population: The map or flow in which it was followed.
        parameters: The values of the one or two parameters that move, by name.
        states: The frequencies at one point of each cycle.
        multipliers: The Floquet multipliers of each cycle, the largest first.
        eigenvalues: The same as `multipliers`.
        stability: "stable", "saddle", "source" or "nonhyperbolic".
        bifurcations: Its special points, in their order along it. Each has its `cycle`.
        stopped: Why it ends: as for a `Branch`; or at a "hopf" point or a "flip", where the cycle
            is born; or as it nears a "heteroclinic" or a "homoclinic" loop.
        settings: What was asked for, as far as a saved result records it.
        ends: The reasons for its first and its last cycle.
        period: The period of each cycle.
        periods: The same as `period`.
        lowest: Each strategy's lowest frequency on each cycle.
        highest: Each strategy's highest frequency on each cycle.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> [flip] = rx.continuation(crowded, "beta", (2, 4)).bifurcations
        >>> cycles = rx.continue_cycle(crowded, "beta", (2, 4), flip)
        >>> cycles.ends, cycles.period[-1].item()
        (('flip', 'range'), 2)
    """

    periods: np.ndarray
    lowest: States
    highest: States

    @property
    def period(self) -> np.ndarray:
        """The period of each cycle."""
        return self.periods

    @property
    def multipliers(self) -> np.ndarray:
        """The Floquet multipliers of each cycle, the largest first."""
        return self.eigenvalues

    def to_dataset(self) -> xr.Dataset:
        """As for a `Branch`, with the `period` and the `lowest` and `highest` frequencies too."""
        return by_block(with_cycles(self, KINDS["cycle_branch"]), self.population._coordinates)


def with_cycles(branch: Branch, kind: Kind) -> xr.Dataset:
    """A branch's table with the variables of cycles. A fixed point is a cycle of period 1."""
    is_cycle = isinstance(branch, CycleBranch)
    values = branch.population._coordinates.values
    envelope = {
        name: (("point", "strategy"), values(getattr(branch, name) if is_cycle else branch.states))
        for name in ("lowest", "highest")
    }
    return branch._table(kind).assign({"period": ("point", branch.period)} | envelope)
