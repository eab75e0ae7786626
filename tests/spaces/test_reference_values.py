"""Flows with an environment or with densities, against values from SciPy and closed forms."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import replijax as rx
from tests.spaces.models import HALF_LINE, START, Commons, Prey, row_of

pytestmark = pytest.mark.slow


def commons_in_log_odds(_, odds, reward):
    x, n = expit(odds)
    gain = (1 - n) * (reward * x + 1.5 * (1 - x) - 1) - n * (1 + x)
    return [gain / 0.5, 3 * x - 1]


@pytest.mark.parametrize(
    ("reward", "resource", "eigenvalue", "stability"),
    [(1.5, 3 / 11, -0.060606 + 0.693668j, "stable"), (2.5, 5 / 13, 0.051282 + 0.825307j, "source")],
)
def test_the_focus_of_the_commons_and_its_four_corners(reward, resource, eigenvalue, stability):
    found = rx.equilibria(Commons(reward), starts=100)
    [focus] = [it for it in found if it.stability != "saddle"]
    assert focus.stability == stability
    np.testing.assert_allclose(row_of(focus.state, Commons.space), [1 / 3, 2 / 3, resource])
    np.testing.assert_allclose(
        np.sort(focus.eigenvalues), [eigenvalue.conjugate(), eigenvalue], atol=1e-6
    )
    corners = {
        (it.state["users"][0], it.state["resource"]): it.eigenvalues.real.tolist()
        for it in found
        if it is not focus
    }
    at_poor = -2 * (reward - 1)
    expected = {(1, 1): [4, -2], (1, 0): [2, at_poor], (0, 1): [1, -2], (0, 0): [1, -1]}
    assert corners == {place: pytest.approx(it, abs=1e-12) for place, it in expected.items()}


def test_the_hopf_point_of_the_commons_and_its_cycle():
    flow = Commons(reward=2.5, nu=0.02)
    [hopf] = rx.continuation(flow, "nu", (0.06, 0.02), START).bifurcations
    assert (hopf.kind, hopf.criticality) == ("hopf", "supercritical")
    assert hopf.parameters["nu"] == pytest.approx(0.0365297, abs=1e-7)
    cycles = rx.continue_cycle(flow, "nu", (0.02, 0.06), hopf)
    assert cycles.period[-1] == pytest.approx(8.783776, abs=1e-6)
    peaks = cycles.highest["users"][-1, 0], cycles.highest["resource"][-1]
    np.testing.assert_allclose(peaks, [0.770294, 0.732774], atol=1e-6)
    assert rx.periodic_orbit(flow, START).period == pytest.approx(8.783776, abs=1e-6)


def test_the_resource_comes_back_from_far_below_a_float_at_both_bounds():
    times = np.arange(0, 12_001, 1000)
    exact = solve_ivp(
        commons_in_log_odds,
        times[[0, -1]],
        np.log([3 / 7, 7 / 3]),
        "DOP853",
        times,
        args=(4,),
        rtol=1e-12,
        atol=1e-12,
    )
    odds = exact.y[1]
    assert odds.min() < -500 * math.log(10)
    assert odds.max() > 500 * math.log(10)
    run = rx.simulate(Commons(reward=4), 0, start=START)
    found = []
    for _ in times[1:]:
        run = rx.simulate(Commons(reward=4), 1000, start=run, record_every=1000)
        found.append(np.subtract(*run.final_log_state.values[2:]))
    np.testing.assert_allclose(found, odds[1:], rtol=1e-4, atol=0.05)


def test_the_commons_is_heteroclinic_just_where_its_corners_say():
    """The boundary attracts if the product of the corners' eigenvalue ratios is above 1.

    That is so for a reward above 2. Mutation, however rare, ends the descent.
    """
    with pytest.warns(rx.ConvergenceWarning, match="3 heteroclinic"):
        result = rx.sweep(Commons(), {"reward": [1.9, 1.99, 2, 2.02, 2.5, 6]}, start=START)
    assert result.status.values.tolist() == ["converged"] * 2 + ["cycle"] + ["heteroclinic"] * 3
    deep = rx.sweep(Commons(reward=4), {"nu": [1e-20, 1e-40]}, start=START)
    assert deep.status.values.tolist() == ["cycle"] * 2


@pytest.mark.parametrize("units", [(1, 1), (1e9, 1e-6), (1e-6, 1e9), (3.7e4, 0.02)])
def test_prey_and_predators_in_any_unit(units):
    flow = Prey(4, *units)
    transcritical, hopf = rx.bifurcation_scan(
        flow, "K", (0.5, 4), samples=2, resolution=4
    ).bifurcations
    assert (transcritical.kind, transcritical.parameters["K"]) == ("branch_point", pytest.approx(1))
    assert (hopf.kind, hopf.parameters["K"]) == ("hopf", pytest.approx(3))
    np.testing.assert_allclose(row_of(hopf.state, flow.space) / units, [1, 4 / 3])
    cycles = rx.continue_cycle(flow, "K", (2, 4), hopf)
    assert cycles.period[-1] == pytest.approx(18.436294, abs=1e-6)
    assert cycles.highest["prey"][-1] / units[0] == pytest.approx(3.156552, abs=1e-6)
    places = [row_of(it.state, flow.space) / units for it in rx.equilibria(flow, starts=100)]
    np.testing.assert_allclose(places, [[4, 0], [0, 0], [1, 1.5]], atol=1e-12)
    by_capacity = rx.sensitivity(flow.replace(K=2)).sel(parameter="K") / np.array(units)
    np.testing.assert_allclose(by_capacity, [0, 0.5], atol=1e-9)


def test_a_unit_may_change_by_many_powers_of_ten_within_one_sweep():
    units = np.geomspace(1e-6, 1e9, 6)
    rows = [(it, it) for it in units]
    result = rx.sweep(Prey(), {("prey_unit", "start.prey"): rows, "K": [0.5, 2, 4]})
    assert result.status.values.tolist() == [["converged", "converged", "cycle"]] * 6
    assert result.phase.values.tolist() == [["prey", "prey+predators", "prey+predators"]] * 6
    means = result.prey.values / units[:, None]
    np.testing.assert_allclose(means[:, :2], [[0.5, 1]] * 6, rtol=1e-9)
    np.testing.assert_allclose(means[:, 2], means[0, 2], rtol=1e-6)


@dataclass(frozen=True)
class Ecological(rx.FlowPopulation):
    """The public goods game of Hauert, Holmes and Doebeli, in groups that may have empty places."""

    r: float = 3.0
    space = rx.Space(places=rx.Simplex("C", "D", "empty"))

    def velocity(self, state):
        x, y, z = state["places"]
        powers = sum(z**k for k in range(8)) / 8  # (1 - z^8) / (8 (1 - z))
        of_defector = self.r * x * sum((7 - k) * z**k for k in range(7)) / 8
        of_cooperator = of_defector - (1 + (self.r - 1) * z**7 - self.r * powers)
        growth = jnp.array([x, y]) * (z * (1 + jnp.array([of_cooperator, of_defector])) - 1.2)
        return {"places": jnp.append(growth, -growth.sum())}


def test_the_hopf_point_of_the_ecological_public_goods_game():
    [hopf] = rx.continuation(Ecological(), "r", (3, 2.3), {"places": [0.2, 0.2, 0.6]}).bifurcations
    assert (hopf.kind, hopf.parameters["r"]) == ("hopf", pytest.approx(2.365826, abs=1e-6))
    np.testing.assert_allclose(hopf.state["places"][:2], [0.064760, 0.081230], atol=1e-6)


@dataclass(frozen=True)
class Allee(rx.FlowPopulation):
    """A density with a fold at death = (room / 2)^2, counted in millions."""

    room: float = 2.0
    death: float = 0.5
    space = rx.Space(density=HALF_LINE)

    def velocity(self, state):
        n = state["density"] / 1e6
        return {"density": state["density"] * (n * (self.room - n) - self.death)}


def test_a_fold_is_followed_over_a_hundredfold_density():
    [fold] = rx.continuation(Allee(), "death", (0.5, 2), {"density": 1e6}).bifurcations
    curve = rx.continue_fold(Allee(), fold, "room", (1, 100))
    room = curve.parameters["room"]
    np.testing.assert_allclose(sorted(room[[0, -1]]), [1, 100])
    np.testing.assert_allclose(curve.parameters["death"], (room / 2) ** 2, rtol=1e-9)
    np.testing.assert_allclose(curve.states["density"], 1e6 * room / 2, rtol=1e-9)


@dataclass(frozen=True)
class Growing(rx.FlowPopulation):
    power: float = 1.0
    space = rx.Space(stock=HALF_LINE)

    def velocity(self, state):
        return {"stock": (1 + state["stock"]) ** self.power}


def test_growth_is_unbounded_whether_slow_exponential_or_explosive():
    with pytest.warns(rx.ConvergenceWarning, match="4 unbounded"):
        result = rx.sweep(Growing(), {"power": [-1, 0, 1, 2]})
    assert set(result.status.values) == {"unbounded"}


def test_a_parameter_of_a_game_may_follow_the_state():
    @dataclass(frozen=True)
    class Depleted(rx.FlowPopulation):
        game: rx.Game
        space = Commons.space

        def velocity(self, state):
            x = state["users"]
            payoffs = self.game.replace(r=1 + 4 * state["resource"]).expected_payoffs(x)
            return {"users": x * (payoffs - x @ payoffs), "resource": x[1] - state["resource"]}

    # A cooperator gains r / group_size - 1, which is zero where r = 4.
    flow = Depleted(rx.games.PublicGoods(group_size=4))
    rest = rx.sweep(flow, {"c": [1, 2]})
    np.testing.assert_allclose(rest.resource, 0.75, atol=1e-9)
    np.testing.assert_allclose(rest.users, [[0.25, 0.75]] * 2, atol=1e-9)
