"""Single solutions of the dynamics: an equilibrium, the end of an iteration, and a cycle."""

import dataclasses
from typing import NamedTuple

import numpy as np
import xarray as xr
from jax import Array

from replijax._core.aliases import States
from replijax._core.traced_status import Status
from replijax.results.blocks import by_block
from replijax.results.kinds import KINDS
from replijax.spaces.coordinates import Coordinates
from replijax.spaces.space import Space


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A fixed point or a continuum of them, from `equilibria`.

    `continuation` and `sensitivity` take one as their start.

    Attributes:
        state: The frequency of each strategy, or a dict by block. For a continuum, at a point near
            its middle.
        eigenvalues: Those of the Jacobian, one for each free direction, the fastest-growing first.
        stability: "stable", "saddle", "source" or "nonhyperbolic".
        degenerate: Whether it stands for a continuum of fixed points.
        points: A sample of that continuum, one state a row. Otherwise the one row is `state`.
        parameters: The value of every real parameter of the population, by name.
        strategies: The names of the strategies.
        nash: Whether `state` is a Nash equilibrium of the game. Mutation or noise moves a fixed
            point off one. This and the next two are None if the state is more than a game's.
        strict: Whether it is a strict one, from which every deviation loses.
        ess: Whether it is evolutionarily stable. It is None for a game between roles.
        space: The population's space, if it has one.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.ContinuousReplicator(rx.games.Matrix([[-1, 4], [0, 2]]))
        >>> mixed = rx.equilibria(hawk_dove)[0]
        >>> mixed.stability, mixed.state.round(3).tolist()
        ('stable', [0.667, 0.333])
    """

    state: States
    eigenvalues: np.ndarray
    stability: str
    degenerate: bool
    points: States = dataclasses.field(repr=False)
    parameters: dict[str, float] = dataclasses.field(repr=False)
    strategies: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    nash: bool | None = None
    strict: bool | None = None
    ess: bool | None = None
    space: Space | None = dataclasses.field(default=None, repr=False)

    @property
    def _coordinates(self) -> Coordinates:
        return _coordinates_of(self.space, self.strategies)

    @property
    def _verdicts(self) -> dict[str, bool]:
        """Those of `nash`, `strict` and `ess` that apply."""
        verdicts = {"nash": self.nash, "strict": self.strict, "ess": self.ess}
        return {name: it for name, it in verdicts.items() if it is not None}

    def to_dataset(self) -> xr.Dataset:
        """Its `state`, its `stability` and whether it is `degenerate`, as a Dataset."""
        variables = {
            "state": ("strategy", self._coordinates.values(self.state)),
            "stability": self.stability,
            "degenerate": self.degenerate,
        }
        flat = xr.Dataset(variables, {"strategy": list(self.strategies)}, KINDS["equilibrium"].tag)
        return by_block(flat, self._coordinates)


class FixedPoint(NamedTuple):
    """Where the iteration of `fixed_point` ended. It is a tuple of JAX arrays, so `jit` returns it.

    Attributes:
        state: The frequency of each strategy, or a dict by block.
        status: How the iteration ended. It compares and prints as a word, such as "converged".
        steps: How many steps it took.
        residual: The size of the last step.

    Example:
        >>> import replijax as rx
        >>> point = rx.fixed_point(rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0.1))
        >>> bool(point.status == "converged"), round(point.state[0].item(), 3)
        (True, 0.787)
    """

    state: States
    status: Status
    steps: Array
    residual: Array


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """A cycle, from `periodic_orbit`. `continue_cycle` and `sensitivity` take one as their start.

    Attributes:
        period: In the time of a flow, or as a whole number of steps of a map.
        multipliers: The Floquet multipliers within the simplex, the largest first. Of a flow's,
            one is 1.
        stability: "stable", "saddle", "source" or "nonhyperbolic".
        states: The frequencies or a dict by block, with one row for each of `times`.
        times: Evenly spaced over one period.
        parameters: The value of every real parameter of the population, by name.
        strategies: The names of the strategies.
        node_logs: The solution as the solver has it, from which a later analysis goes on: the
            log-frequencies at each step of a map, or at each collocation node of a flow.
        mesh: For a flow, the ends of the collocation intervals, as shares of the period. For a
            map it is None.
        space: The population's space, if it has one.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20), beta=3.7)
        >>> orbit = rx.periodic_orbit(crowded)
        >>> orbit.period, orbit.states.shape
        (4, (4, 2))
    """

    period: float
    multipliers: np.ndarray
    stability: str
    states: States = dataclasses.field(repr=False)
    times: np.ndarray = dataclasses.field(repr=False)
    parameters: dict[str, float] = dataclasses.field(repr=False)
    strategies: tuple[str, ...] = dataclasses.field(repr=False)
    node_logs: np.ndarray = dataclasses.field(repr=False)
    mesh: np.ndarray | None = dataclasses.field(repr=False)
    space: Space | None = dataclasses.field(default=None, repr=False)

    def to_dataset(self) -> xr.Dataset:
        """One period as a time series, like that of `simulate`."""
        coordinates = _coordinates_of(self.space, self.strategies)
        flat = xr.Dataset(
            {
                "frequency": (("time", "strategy"), coordinates.values(self.states)),
                "period": self.period,
            },
            {"time": self.times, "strategy": list(self.strategies)},
            KINDS["periodic_orbit"].tag,
        )
        return by_block(flat, coordinates)


def _coordinates_of(space: Space | None, strategies: tuple[str, ...]) -> Coordinates:
    return Coordinates(space) if space else Coordinates.of_strategies(strategies)
