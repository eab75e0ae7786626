"""The equations of a cycle, and Newton's method for them.

The unknowns are the log-ratios of the state at every node of one period, so a cycle keeps its
digits however near the boundary it runs. A map has one node a step, which is multiple shooting. A
flow has the nodes of `collocation`. A fixed point is a cycle of one node. The linear algebra is
NumPy's, so that a new number of nodes needs no compiling.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from replijax._solvers.continuation import invasion
from replijax._solvers.continuation.collocation import Mesh, by_interval, solve_stages
from replijax._solvers.continuation.condensation import Condensed
from replijax._solvers.continuation.corrector import NEWTON_STEPS, Point

ACCURACY = 1e-9  # Newton's method has converged when its step is shorter than this
LONGEST_MOVE = 0.3  # a longer Newton step is damped to this length
STEPS_FROM_ROUGH_GUESS = 30  # of Newton's method, for a guess that no continuation step made
DIFFERENCE_STEP = 1e-7  # for the derivatives of a defining function
TANGENT_STEP = 1e-3  # a tangent is carried to a new mesh as a difference over this length
# A frequency moves at most a quarter as far as its log-ratio, so this gives steps their usual size.
LOG_UNIT = 4

# Adapting the mesh to a cycle.
MOST_MESHES = 12
ACCEPTABLE_ERROR = 3  # in units of the mesh's tolerance
# The least number of intervals in a new mesh, relative to the old one. The first two meshes may be
# a little coarser. Later ones must be finer, because at a kink in the dynamics an error falls more
# slowly than the estimate expects.
COARSER = 0.9
FINER = 1.3

# With two parameters, a function that is zero at a bifurcation completes the equations.
DefiningFunction = Callable[[Condensed], float]


class NodeRates(NamedTuple):
    """The dynamics at the nodes of a cycle, one a row."""

    rates: np.ndarray  # the change of the log-ratios, in a step or a unit of time
    jacobians: np.ndarray  # of those rates, in the log-ratios
    by_parameter: np.ndarray  # and in the coordinates of the parameters
    invasion_rates: np.ndarray  # of the absent strategies, when all are equally rare
    invasion_jacobians: np.ndarray  # of those rates, in the logarithms of the absent strategies


# Takes the log-ratios at some nodes, and the coordinates of the parameters.
Evaluator = Callable[[np.ndarray, np.ndarray], NodeRates]


class Cycle(NamedTuple):
    """A cycle, or a guess at one."""

    ratios: np.ndarray  # the log-ratios, with one row a node
    mesh: Mesh | None  # a map has none
    period: float
    coordinates: np.ndarray  # of the parameters that move

    @property
    def times(self) -> np.ndarray:
        """The share of the period at each node."""
        return self.mesh.times if self.mesh else np.arange(len(self.ratios)) / len(self.ratios)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The log-ratios at these shares of the period."""
        if self.mesh is None:
            return self.ratios[np.rint(times * len(self.ratios)).astype(int) % len(self.ratios)]
        return self.mesh.interpolate(self.ratios, times)

    def on_mesh(self, mesh: Mesh) -> "Cycle":
        """A flow's cycle, interpolated at the nodes of another mesh."""
        return self._replace(ratios=self.at(mesh.times), mesh=mesh)


@dataclasses.dataclass(frozen=True)
class CycleSystem:
    """The equations of the cycles near a given one, on its mesh.

    The unknowns form one vector: the scaled log-ratios at each node, the logarithm of a flow's
    period, and the coordinates of the parameters. With these scales, a distance is a root mean
    square over the nodes, so it does not depend on their number.
    """

    evaluate: Evaluator
    mesh: Mesh | None
    node_count: int
    scales: np.ndarray  # of each log-ratio

    @classmethod
    def around(cls, evaluate: Evaluator, cycle: Cycle) -> "CycleSystem":
        """The system for this cycle. A large log-ratio is measured relative to its own size."""
        sizes = np.sqrt((cycle.ratios**2).mean(axis=0))
        scales = np.maximum(sizes, LOG_UNIT) * np.sqrt(len(cycle.ratios))
        return cls(evaluate, cycle.mesh, len(cycle.ratios), scales)

    @property
    def ratio_count(self) -> int:
        """The number of unknowns that are log-ratios."""
        return self.node_count * len(self.scales)

    def parameter_direction(self, parameters: int = 1) -> np.ndarray:
        """The direction in which the last of this many parameters rises, and nothing else moves."""
        return np.append(np.zeros(self.ratio_count + bool(self.mesh) + parameters - 1), 1)

    def pack(self, cycle: Cycle) -> np.ndarray:
        """The unknowns of a cycle on this mesh."""
        period = [np.log(cycle.period) / LOG_UNIT] if self.mesh else []
        return np.concatenate([(cycle.ratios / self.scales).ravel(), period, cycle.coordinates])

    def unpack(self, at: np.ndarray) -> Cycle:
        """The cycle with these unknowns."""
        ratios = at[: self.ratio_count].reshape(self.node_count, -1) * self.scales
        extras = at[self.ratio_count :]
        if self.mesh is None:
            return Cycle(ratios, None, self.node_count, extras)
        return Cycle(ratios, self.mesh, float(np.exp(LOG_UNIT * extras[0])), extras[1:])

    def mesh_error(self, at: np.ndarray) -> float:
        """The largest error of any interval for this cycle, in units of the tolerance."""
        return float(self.mesh.errors(self.unpack(at).ratios).max()) if self.mesh else 0

    def linearise(self, at: np.ndarray) -> Condensed:
        """The equations linearised at these unknowns. What is not finite raises `LinAlgError`."""
        cycle = self.unpack(at)
        dynamics = self.evaluate(cycle.ratios, cycle.coordinates)
        if not all(np.isfinite(it).all() for it in dynamics):
            raise np.linalg.LinAlgError
        invasion_multipliers = functools.partial(
            invasion.multipliers,
            dynamics.invasion_rates,
            dynamics.invasion_jacobians,
            self.mesh,
            cycle.period,
        )
        nodes = cycle.ratios / self.scales
        rates = dynamics.rates / self.scales
        jacobians = dynamics.jacobians * self.scales / self.scales[:, None]
        by_parameter = dynamics.by_parameter / self.scales[:, None]
        identity = np.eye(len(self.scales))

        if self.mesh is None:
            residuals = nodes + rates - np.roll(nodes, -1, axis=0)
            of_next = np.concatenate([identity + jacobians, residuals[..., None], by_parameter], 2)
            return Condensed(np.roll(of_next, 1, axis=0)[:, None], None, invasion_multipliers)

        weights = self.mesh.integration_weights(cycle.period)
        stages = by_interval(nodes)
        starts = np.roll(stages[:, -1:], 1, axis=0)
        increments = (weights @ by_interval(rates))[..., None]
        of_starts = np.broadcast_to(identity, (*stages.shape, len(identity)))
        residuals = (starts - stages)[..., None] + increments
        of_period = LOG_UNIT * increments
        of_parameters = np.einsum("kij,kjdp->kidp", weights, by_interval(by_parameter))
        sides = np.concatenate([of_starts, residuals, of_period, of_parameters], axis=3)
        return Condensed(solve_stages(weights, jacobians, sides), rates, invasion_multipliers)

    def correct(
        self,
        guess: np.ndarray,
        direction: np.ndarray,
        defining: DefiningFunction | None = None,
        *,
        steps: int = NEWTON_STEPS,
        singular: bool = False,
    ) -> Point:
        """Newton's method in the plane through `guess` at right angles to `direction`.

        With two parameters, `defining` must be zero too. A cycle that is one of a family is
        `singular`. The point that results holds the Floquet multipliers.
        """
        at = guess
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                for step in range(steps):
                    linear = self.linearise(at)
                    if step == 0:
                        constraints = self._constraints(linear, direction, defining is not None)
                    targets = constraints @ (guess - at)
                    if defining is None:
                        move, *_, tangent = linear.solve(constraints, targets, singular)
                    else:
                        targets[-2] = 0  # the defining function will take this constraint's place
                        solutions = linear.solve(constraints, targets)
                        move, tangent = self._onto_zero(at, linear, solutions, defining)
                    length = np.linalg.norm(move)
                    at = at + move * LONGEST_MOVE / max(length, LONGEST_MOVE)
                    if length < ACCURACY:
                        tangent /= np.linalg.norm(tangent)
                        return Point(at, tangent, linear.multipliers(), found=True)
        except (np.linalg.LinAlgError, FloatingPointError):
            pass
        return Point(guess, direction, np.zeros(0), found=False)

    def correct_adaptively(
        self,
        guess: np.ndarray,
        direction: np.ndarray,
        defining: DefiningFunction | None = None,
        singular: bool = False,
    ) -> tuple["CycleSystem", Point]:
        """As `correct`, from a rough guess, and on new meshes until one is accurate enough."""
        system = self
        for attempt in range(MOST_MESHES):
            least_growth = COARSER if attempt < 2 else FINER
            system, guess, direction = system._adapted(guess, direction, least_growth)
            point = system.correct(
                guess, direction, defining, steps=STEPS_FROM_ROUGH_GUESS, singular=singular
            )
            if not point.found or system.mesh_error(point.at) < ACCEPTABLE_ERROR:
                return system, point
            guess = point.at
        return system, dataclasses.replace(point, found=False)

    def _constraints(
        self, linear: Condensed, direction: np.ndarray, has_two_parameters: bool
    ) -> np.ndarray:
        """The linear constraints that make a solution unique, with `direction` as the last row."""
        rows = []
        if linear.velocity is not None:
            # The phase condition, which keeps a flow's cycle from sliding along itself.
            along = linear.velocity.ravel() / np.linalg.norm(linear.velocity)
            rows.append(np.append(along, np.zeros(len(direction) - self.ratio_count)))
        if has_two_parameters:
            # Any generic row removes the freedom that the second parameter adds.
            rows.append(np.sin(np.arange(1, len(direction) + 1) ** 2))
        return np.array([*rows, direction])

    def _onto_zero(
        self, at: np.ndarray, linear: Condensed, solutions: np.ndarray, defining: DefiningFunction
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step and the tangent, for the curve on which `defining` is zero.

        With two parameters the cycles form a surface. `solutions` holds a step onto it, and ends
        with two of its tangents. The first of them, which leads across the curve, is added to the
        step and to the second in the amounts that keep `defining` at zero.
        """
        across = solutions[-2] / np.linalg.norm(solutions[-2])
        move, along = (it - (it @ across) * across for it in solutions[[0, -1]])
        here = defining(linear)
        after_move = defining(self.linearise(at + move))
        aside = defining(self.linearise(at + DIFFERENCE_STEP * across))
        ahead = defining(self.linearise(at + DIFFERENCE_STEP * along))
        change_across = np.float64(aside - here)
        move = move - across * DIFFERENCE_STEP * after_move / change_across
        return move, along - across * (ahead - here) / change_across

    def _adapted(
        self, at: np.ndarray, tangent: np.ndarray, least_growth: float
    ) -> tuple["CycleSystem", np.ndarray, np.ndarray]:
        """A system whose mesh and scales suit this cycle, with the cycle and its tangent in it.

        The number of intervals changes by a factor of `least_growth` or more.
        """
        cycle = self.unpack(at)
        ahead = self.unpack(at + TANGENT_STEP * tangent)
        if self.mesh:
            jacobians = np.nan_to_num(self.evaluate(cycle.ratios, cycle.coordinates).jacobians)
            stiffness = cycle.period * np.abs(np.linalg.eigvals(jacobians)).max(axis=1)
            mesh = self.mesh.adapted(cycle.ratios, stiffness, least_growth * len(self.mesh.widths))
            cycle = cycle.on_mesh(mesh)
            ahead = ahead.on_mesh(mesh)
        system = CycleSystem.around(self.evaluate, cycle)
        at = system.pack(cycle)
        chord = system.pack(ahead) - at
        return system, at, chord / np.linalg.norm(chord)
