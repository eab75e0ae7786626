"""The equations of a cycle, and Newton's method for them.

The unknowns are the log-ratios of the strategies at every node of a lap, so a cycle keeps its
digits however near the boundary it runs. A map has one node a step, which is multiple shooting; a
flow has those of `collocation`. A fixed point is a lap of one node. The linear algebra is NumPy's,
so that no length of a lap needs compiling.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from replijax._solvers.continuation import invasion
from replijax._solvers.continuation.arclength import NEWTON_STEPS, Point
from replijax._solvers.continuation.collocation import INTEGRALS, Mesh, by_interval, solve_stages
from replijax._solvers.linear import floquet

ACCURACY, LONGEST_MOVE = 1e-9, 0.3
MOST_DENSE = 200  # unknowns, from which a sparse solver is faster
NUDGE = 1e-7  # for the slopes of a test function
# A frequency moves at most a quarter as far as its log-ratio, so this gives steps their usual size.
LOG_UNIT = 4


class Motion(NamedTuple):
    """The dynamics at each node of a lap."""

    rates: np.ndarray  # the change of the log-ratios, in a step or a unit of time
    slopes: np.ndarray  # their Jacobian
    by_parameter: np.ndarray  # and that in the coordinates of the parameters
    invasion: np.ndarray  # the growth of each absent strategy, from an equal trace of them all
    feeding: np.ndarray  # the Jacobian of that in the logarithms of those traces


class Lap(NamedTuple):
    """A cycle, or a guess at one."""

    ratios: np.ndarray  # (node, free strategy)
    mesh: Mesh | None  # a map has none
    period: float
    coordinates: np.ndarray  # of the parameters that move

    @property
    def times(self) -> np.ndarray:
        """The share of the period at each node."""
        return self.mesh.times if self.mesh else np.arange(len(self.ratios)) / len(self.ratios)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The ratios at these shares of the period."""
        if self.mesh is None:
            return self.ratios[np.rint(times * len(self.ratios)).astype(int) % len(self.ratios)]
        return self.mesh.interpolate(self.ratios, times)


class Linear(NamedTuple):
    """The equations near a lap, with all but the ends of its intervals eliminated."""

    # Axes (interval, stage, ratio, cause): the change of a node that follows from that of the end
    # before it, from the residual, and from that of each extra unknown.
    response: np.ndarray
    velocity: np.ndarray | None  # of a flow, at each node
    invaders: Callable[[], np.ndarray]  # gives the multipliers of the absent strategies

    @property
    def transfers(self) -> np.ndarray:
        """The Jacobian of each interval's end in its start."""
        return self.response[:, -1, :, : self.response.shape[2]]

    def own_multipliers(self) -> np.ndarray:
        """The Floquet multipliers among the strategies present, without a flow's trivial 1."""
        if self.velocity is None:
            return floquet.product_eigenvalues(self.transfers)
        along = by_interval(self.velocity)[:, -1, :, None]
        across = np.linalg.qr(along, "complete")[0][..., 1:]
        return floquet.product_eigenvalues(
            across.swapaxes(1, 2) @ self.transfers @ np.roll(across, 1, axis=0)
        )

    def multipliers(self) -> np.ndarray:
        """The same with those of the absent strategies, the largest first."""
        values = np.append(self.own_multipliers(), self.invaders())
        return values[np.lexsort((-values.imag, -np.abs(values)))]

    def solve(self, rows: np.ndarray, gaps: np.ndarray, singular: bool = False) -> np.ndarray:
        """Newton's step with `rows @ step = gaps`; then for each row, a tangent that it alone sees.

        There is one row for each extra unknown. If `singular`, the shortest solutions are taken.
        """
        count, stages, d, _ = self.response.shape
        size, extras = count * d, len(rows)
        on_nodes = rows[:, :-extras].reshape(extras, count, stages, d)
        seen = np.einsum("eksd,ksdc->ekc", on_nodes, self.response)
        totals, ends = seen.sum(axis=1), self.response[:, -1]
        bottom = np.hstack(
            [
                np.roll(seen[..., :d], -1, axis=1).reshape(extras, size),
                totals[:, d + 1 :] + rows[:, -extras:],
            ]
        )
        sides = np.zeros((size + extras, 1 + extras))
        sides[:size, 0], sides[size:, 0] = ends[..., d].ravel(), gaps - totals[:, d]
        sides[size:, 1:] = np.eye(extras)
        solution = _solve_cyclic(ends, bottom, sides, singular)
        before = np.roll(solution[:size].reshape(count, d, -1), 1, axis=0)
        shared = np.vstack([np.eye(1, 1 + extras), solution[size:]])
        nodes = self.response[..., :d] @ before[:, None] + self.response[..., d:] @ shared
        return np.vstack([nodes.reshape(-1, 1 + extras), solution[size:]]).T


def _solve_cyclic(
    ends: np.ndarray, bottom: np.ndarray, sides: np.ndarray, singular: bool
) -> np.ndarray:
    """Each end less its response to the one before and to the extras, above the `bottom` rows."""
    count, d, _ = ends.shape
    size, own = count * d, np.arange(count * d).reshape(count, d)
    causes = np.hstack([np.roll(own, 1, axis=0), np.tile(np.arange(size, len(sides)), (count, 1))])
    entries = -np.delete(ends, d, axis=2)
    rows, columns = np.broadcast_arrays(own[..., None], causes[:, None])
    if len(sides) > MOST_DENSE and not singular:
        shape = size, len(sides)
        top = sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)
        try:
            return splu(sparse.vstack([top + sparse.eye_array(*shape), bottom], "csc")).solve(sides)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
    matrix = np.vstack([np.eye(size, len(sides)), bottom])
    matrix[rows, columns] += entries
    return np.linalg.lstsq(matrix, sides, 1e-8)[0] if singular else np.linalg.solve(matrix, sides)


@dataclasses.dataclass(frozen=True)
class Chart:
    """Coordinates for the laps near one: the scaled ratios, a flow's period, and the parameters.

    Distances in them are root mean squares over the nodes, so they do not depend on the mesh.
    """

    motion: Callable[[np.ndarray, np.ndarray], Motion]  # of the ratios and the coordinates
    mesh: Mesh | None
    count: int  # of nodes
    scales: np.ndarray  # of each ratio

    @classmethod
    def around(cls, motion: Callable[[np.ndarray, np.ndarray], Motion], lap: Lap) -> "Chart":
        """The chart on this lap's mesh, in which a very rare strategy moves in proportion."""
        depths = np.sqrt((lap.ratios**2).mean(axis=0))
        scales = np.maximum(depths, LOG_UNIT) * np.sqrt(len(lap.ratios))
        return cls(motion, lap.mesh, len(lap.ratios), scales)

    @property
    def size(self) -> int:
        """The number of unknowns that are ratios."""
        return self.count * len(self.scales)

    def body(self, parameters: int = 1) -> np.ndarray:
        """The direction in which the last of this many parameters rises, and nothing else moves."""
        return np.append(np.zeros(self.size + bool(self.mesh) + parameters - 1), 1)

    def pack(self, lap: Lap) -> np.ndarray:
        """The coordinates of a lap on this mesh."""
        period = [np.log(lap.period) / LOG_UNIT] if self.mesh else []
        return np.concatenate([(lap.ratios / self.scales).ravel(), period, lap.coordinates])

    def unpack(self, at: np.ndarray) -> Lap:
        """The lap with these coordinates."""
        ratios, extras = at[: self.size].reshape(self.count, -1) * self.scales, at[self.size :]
        if self.mesh is None:
            return Lap(ratios, None, self.count, extras)
        return Lap(ratios, self.mesh, float(np.exp(LOG_UNIT * extras[0])), extras[1:])

    def error(self, at: np.ndarray) -> float:
        """How far the mesh is from serving this lap; 1 is the tolerance."""
        return float(self.mesh.errors(self.unpack(at).ratios).max()) if self.mesh else 0

    def linearise(self, at: np.ndarray) -> Linear:
        """The equations near these coordinates. What is not finite raises `LinAlgError`."""
        lap, d = self.unpack(at), len(self.scales)
        motion, nodes = self.motion(lap.ratios, lap.coordinates), lap.ratios / self.scales
        if not all(np.isfinite(it).all() for it in motion):
            raise np.linalg.LinAlgError
        invaders = functools.partial(
            invasion.multipliers, motion.invasion, motion.feeding, self.mesh, lap.period
        )
        rates, slopes = motion.rates / self.scales, motion.slopes * self.scales
        slopes, by_parameter = (it / self.scales[:, None] for it in (slopes, motion.by_parameter))
        if self.mesh is None:
            misses = nodes + rates - np.roll(nodes, -1, axis=0)
            response = np.concatenate([np.eye(d) + slopes, misses[..., None], by_parameter], axis=2)
            return Linear(np.roll(response, 1, axis=0)[:, None], None, invaders)
        integrals = lap.period * self.mesh.widths[:, None, None] * INTEGRALS
        stages = by_interval(nodes)
        moves = (integrals @ by_interval(rates))[..., None]
        causes = [
            np.broadcast_to(np.eye(d), (*stages.shape, d)),
            (np.roll(stages[:, -1:], 1, axis=0) - stages)[..., None] + moves,
            LOG_UNIT * moves,
            np.einsum("kij,kjdp->kidp", integrals, by_interval(by_parameter)),
        ]
        response = solve_stages(integrals, slopes, np.concatenate(causes, axis=3))
        return Linear(response, rates, invaders)

    def correct(
        self,
        guess: np.ndarray,
        direction: np.ndarray,
        test: Callable[[Linear], float] | None = None,
        *,
        steps: int = NEWTON_STEPS,
        singular: bool = False,
    ) -> Point:
        """Newton's method in the plane through `guess` at right angles to `direction`.

        With two parameters, `test` must be zero too. The point holds the multipliers.
        """
        at, rows = guess, np.zeros(0)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                for step in range(steps):
                    linear = self.linearise(at)
                    rows = rows if step else self._conditions(linear, direction, test is not None)
                    gaps = rows @ (guess - at)
                    if test is None:
                        move, *_, tangent = linear.solve(rows, gaps, singular)
                    else:
                        gaps[-2] = 0
                        move, tangent = self._onto_zero(at, linear, linear.solve(rows, gaps), test)
                    length = np.linalg.norm(move)
                    at = at + move * LONGEST_MOVE / max(length, LONGEST_MOVE)
                    if length < ACCURACY:
                        tangent /= np.linalg.norm(tangent)
                        return Point(at, tangent, linear.multipliers(), True)
        except (np.linalg.LinAlgError, FloatingPointError):
            pass
        return Point(guess, direction, np.zeros(0), False)

    def _conditions(self, linear: Linear, direction: np.ndarray, is_free: bool) -> np.ndarray:
        """The rows that make a solution unique. The last is `direction`."""
        rows = []
        if linear.velocity is not None:  # a flow's lap must not slide along itself
            along = linear.velocity.ravel() / np.linalg.norm(linear.velocity)
            rows.append(np.append(along, np.zeros(len(direction) - self.size)))
        if is_free:  # any row will do that sees the second parameter's freedom
            rows.append(np.sin(np.arange(1, len(direction) + 1) ** 2))
        return np.array([*rows, direction])

    def _onto_zero(
        self, at: np.ndarray, linear: Linear, solved: np.ndarray, test: Callable[[Linear], float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """With two parameters the laps form a surface. Move across it, to where `test` is zero."""
        across = solved[-2] / np.linalg.norm(solved[-2])
        move, along = (it - (it @ across) * across for it in solved[[0, -1]])
        here = test(linear)
        moved, aside, ahead = (
            test(self.linearise(at + it)) for it in (move, NUDGE * across, NUDGE * along)
        )
        slope = np.float64(aside - here)
        return move - across * NUDGE * moved / slope, along - across * (ahead - here) / slope

    def adapted(
        self, at: np.ndarray, tangent: np.ndarray, growth: float
    ) -> tuple["Chart", np.ndarray, np.ndarray]:
        """A chart that suits this lap, with the lap and its tangent in it.

        The number of intervals changes by a factor of `growth` or more.
        """
        lap, ahead = self.unpack(at), self.unpack(at + 1e-3 * tangent)
        if self.mesh:
            slopes = self.motion(lap.ratios, lap.coordinates).slopes
            stiffness = lap.period * np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max(axis=1)
            mesh = self.mesh.adapted(lap.ratios, stiffness, growth * len(self.mesh.widths))
            lap, ahead = (it._replace(ratios=it.at(mesh.times), mesh=mesh) for it in (lap, ahead))
        chart = Chart.around(self.motion, lap)
        at = chart.pack(lap)
        return chart, at, (way := chart.pack(ahead) - at) / np.linalg.norm(way)

    def settled(
        self,
        guess: np.ndarray,
        direction: np.ndarray,
        test: Callable[[Linear], float] | None = None,
        singular: bool = False,
    ) -> tuple["Chart", Point]:
        """As `correct`, from a rough guess, and on new meshes until one serves."""
        chart = self
        for attempt in range(12):
            # At a kink in the dynamics, an error falls more slowly than the mesh expects.
            chart, guess, direction = chart.adapted(guess, direction, 1.3 if attempt > 1 else 0.9)
            point = chart.correct(guess, direction, test, steps=30, singular=singular)
            if not point.found or chart.error(point.at) < 3:
                return chart, point
            guess = point.at
        return chart, point._replace(found=False)
