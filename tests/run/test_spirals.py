"""Slow spirals and slow cycles, which are solved for and not followed to their ends."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import softmax

import replijax as rx

pytestmark = pytest.mark.slow

RADIUS = 0.1
UNUSED = rx.games.Matrix(np.zeros((3, 3)))


@dataclass(frozen=True)
class Rings(rx.FlowPopulation):
    """A stable focus in two cycles, whose squared radii are `1 -+ sqrt(gap)` times RADIUS squared.

    The outer one attracts. For a negative `gap` there are none, and every orbit reaches the focus.
    """

    game: rx.Game
    gap: float = 0.1
    damping: float = 1e-3
    flattening: float = 1.0

    def velocity(self, x):
        u, v = x[0] - 1 / 3, (x[1] - 1 / 3) * self.flattening
        growth = self.damping * (self.gap - ((u**2 + v**2) / RADIUS**2 - 1) ** 2)
        du, dv = growth * u - v, (growth * v + u) / self.flattening
        return jnp.stack([du, dv, -du - dv])


def start_at(radius):
    return [1 / 3 + radius * RADIUS, 1 / 3, 1 / 3 - radius * RADIUS]


def test_no_jump_passes_a_pair_of_cycles_however_close_and_slow():
    grid = {
        "gap": [0.5, 0.1, 1e-2, 1e-3, -1e-2, -0.1],
        "damping": [3e-2, 1e-2, 1e-3, 3e-4],
        "flattening": [1, 4],
        "start": [start_at(radius) for radius in (1.4, 1.7, 2, 2.3)],
    }
    swept = rx.sweep(Rings(UNUSED), grid)
    assert ((swept.status == "cycle") == (swept.gap > 0)).all()
    assert ((swept.status == "converged") == (swept.gap < 0)).all()
    np.testing.assert_allclose(swept.frequency, 1 / 3, atol=1e-6)
    # Step by step, the slowest would take over a million.
    assert swept.steps.median() < 2000


def test_a_slow_cycle_has_its_exact_radius_from_either_side_and_not_from_within_its_twin():
    gaps = np.array([0.5, 0.1, 0.01])
    starts = [start_at(radius) for radius in (2, 1, 0.5)]
    orbits = rx.orbit_diagram(Rings(UNUSED), "gap", gaps, starts=starts)
    assert orbits.status.values.tolist() == [["cycle", "cycle", "converged"]] * 3
    widths = orbits.state.isel(strategy=0, start=[0, 1]) - 1 / 3
    expected = RADIUS * np.sqrt(1 + np.sqrt(gaps))[:, None, None]
    np.testing.assert_allclose(np.abs(widths) / expected, 1, atol=1e-3)


def test_a_neutral_orbit_is_the_one_that_the_start_is_on():
    """Without mutation the orbits of optional public goods are closed, and their means differ."""
    flow = rx.ContinuousReplicator(rx.games.OptionalPublicGoods(sigma=0.8))
    starts = [[0.5, 0.3, 0.2], [0.3, 0.3, 0.4]]
    swept = rx.sweep(flow, {"r": [3, 4], "start": starts})
    assert (swept.status == "cycle").all()
    assert rx.basins(flow, starts=starts).family.item()
    for r, cells in zip([3, 4], swept.frequency.values, strict=True):
        for start, mean in zip(starts, cells, strict=True):
            np.testing.assert_allclose(mean, optional_mean(r, 0.8, start), atol=1e-6)


def optional_mean(r, sigma, start):
    """Over one period, from the closed form of Hauert, De Monte, Hofbauer and Sigmund (2002)."""

    def rates(_, logs_and_sums):
        c, _, z = shares = softmax(logs_and_sums[:3])
        defector = sigma * z**4 + r * c / (1 - z) * (1 - (1 - z**5) / (5 * (1 - z)))
        advantage = 1 + (r - 1) * z**4 - r / 5 * (1 - z**5) / (1 - z)
        return [defector - advantage, defector, sigma, *shares]

    def peak(time, state):
        return np.subtract(*rates(time, state)[:2])

    peak.direction = -1
    first = [*np.log(start), 0, 0, 0]
    path = solve_ivp(rates, (0, 200), first, "DOP853", events=peak, rtol=1e-12, atol=1e-12)
    return np.diff(path.y_events[0][:2, 3:], axis=0)[0] / np.diff(path.t_events[0][:2])


def test_a_cell_does_not_depend_on_its_neighbours():
    flow = rx.ContinuousReplicator(rx.games.OptionalPublicGoods())
    grid = {"r": np.linspace(1.5, 4.5, 7), "nu": [1e-5, 1e-3, 0.1]}
    together, apart = (rx.sweep(flow, grid, chunk_size=size) for size in (21, 2))
    assert together.equals(apart)


def test_a_weakly_damped_focus_in_four_strategies_is_found_in_few_steps():
    payoffs = np.array([[0, -1, 1, 0], [1, 0, -1, 0], [-1, 1, 0, 0], [0.3, 0.3, 0.3, -1]])
    flow = rx.ContinuousReplicator(rx.games.Matrix(payoffs))
    swept = rx.sweep(flow, {"nu": [1e-5, 1e-4]}, start=[0.4, 0.2, 0.2, 0.2])
    assert (swept.status == "converged").all()
    assert (swept.steps < 8192).all()
    for nu, x in zip(swept.nu.values, swept.frequency.values, strict=True):
        velocity = x * (payoffs @ x - x @ payoffs @ x) + nu * (1 - 4 * x) / 3
        np.testing.assert_allclose([*velocity, *np.diff(x[:3])], 0, atol=1e-10)


def test_a_flow_is_heteroclinic_just_where_its_boundary_attracts_and_nothing_mutates():
    """In rock-paper-scissors, that is where the product of the losses exceeds that of the wins."""
    flow = rx.ContinuousReplicator(rx.games.Matrix([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]))
    grid = {"matrix[0,1]": [-0.9, -1.1, -2, -9]}
    with pytest.warns(rx.ConvergenceWarning, match="3 heteroclinic"):
        swept = rx.sweep(flow, grid, start=[0.5, 0.3, 0.2])
    assert swept.status[0] == "converged"
    deep = rx.sweep(flow, {"matrix[0,1]": [-9], "nu": [1e-80, 1e-250]}, start=[0.5, 0.3, 0.2])
    assert (deep.status == "cycle").all()


def test_a_small_cycle_beside_its_hopf_point_attracts():
    """Its multiplier is within 3e-4 of 1, so the least bias in a tangent would make it repel."""
    payoffs = [[0, -85 / 39, 1], [1, 0, -1.5], [-2.5, 1.2, 0]]
    flow = rx.ContinuousReplicator(rx.games.Matrix(payoffs), nu=0.1)
    found = rx.basins(flow, starts=[[0.5, 0.3, 0.2]])
    assert (found.kind.item(), found.family.item()) == ("cycle", False)
