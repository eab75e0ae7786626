"""Fixed points and cycles are continued on two simplices and a half-line as on one simplex."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import replijax as rx
from replijax.spaces import logs as lg
from replijax.spaces.log_ratios import LogRatios
from tests.spaces.models import NAMES, SPACE, START, Commons, Seasons

pytestmark = pytest.mark.slow

# From SciPy, on the equations of Weitz and others with a reward of 2.5; the cycle is at nu = 0.02.
HOPF, PERIOD, PEAKS = 0.0365297, 8.783776, [0.770294, 0.732774]


@pytest.mark.parametrize(
    ("state", "ratios"),
    [
        ([0.2, 0.8, 0.6, 0.4, 5], [5, 0.4 / 0.6, 0.2 / 0.8]),
        ([0.2, 0.8, 0, 1, 0], [0.2 / 0.8]),
    ],
)
def test_each_simplex_has_its_own_reference_and_a_half_line_has_none(state, ratios):
    logs = lg.log_on_host(np.array([state]), float)
    face = LogRatios.of(SPACE, logs)
    np.testing.assert_allclose(face.from_logs(logs), np.log([ratios]))
    np.testing.assert_allclose(np.exp(face.to_logs(np.log([ratios]))), [state])


def test_a_flip_on_the_half_line_and_the_cycle_that_it_starts():
    [flip] = rx.continuation(Seasons(), "growth", (1.5, 2.3), START).bifurcations
    assert (flip.kind, flip.criticality) == ("flip", "supercritical")
    assert flip.parameters["growth"] == pytest.approx(2, abs=1e-9)
    np.testing.assert_allclose(flip.state, [0.25, 0.75, 0.6, 0.4, 3], atol=1e-9)

    cycles = rx.continue_cycle(Seasons(), "growth", (1.5, 2.3), flip)
    densities = [1.0]
    for _ in range(200):
        densities.append(densities[-1] * np.exp(2.3 * (1 - densities[-1] / 3)))
    pair = np.sort(densities[-2:])
    np.testing.assert_allclose([cycles.lowest[-1, 4], cycles.highest[-1, 4]], pair, rtol=1e-8)
    expected = sorted([0.5**2, 0.8**2, np.prod(1 - 2.3 * pair / 3)])
    np.testing.assert_allclose(np.sort(cycles.multipliers[-1]), expected, atol=1e-8)


def test_a_hopf_point_and_its_cycle_from_both_ends():
    flow = Commons(reward=2.5, nu=0.02)
    [hopf] = rx.continuation(flow, "nu", (0.06, 0.02), START).bifurcations
    assert (hopf.kind, hopf.criticality) == ("hopf", "supercritical")
    assert hopf.parameters["nu"] == pytest.approx(HOPF, abs=1e-7)

    cycles = rx.continue_cycle(flow, "nu", (0.02, 0.06), hopf)
    assert cycles.period[-1] == pytest.approx(PERIOD, abs=1e-6)
    np.testing.assert_allclose(cycles.highest[-1, [0, 2]], PEAKS, atol=1e-6)

    orbit = rx.periodic_orbit(flow, START)
    assert (orbit.period, orbit.stability) == (pytest.approx(PERIOD, abs=1e-6), "stable")
    assert len(orbit.multipliers) == 3
    # A logistic density forgets a perturbation at the mean of its intrinsic rate of growth.
    of_density = -3 * orbit.states[:, 0].mean() * orbit.period
    assert np.log(abs(orbit.multipliers[-1])) == pytest.approx(of_density, rel=1e-6)


@dataclass(frozen=True)
class Allee(rx.FlowPopulation):
    """The shares relax to 0.25 and 0.6. The density then has a fold at death = (room / 8)^2."""

    game: rx.Game = NAMES
    room: float = 8.0
    death: float = 0.5

    _space = SPACE

    def velocity(self, state):
        x, _, n, _, density = state
        growth = density * (self.room * x - density) - self.death
        return jnp.array([0.25 - x, x - 0.25, 0.6 - n, n - 0.6, density * growth])


def test_a_fold_is_followed_in_two_parameters():
    [fold] = rx.continuation(Allee(), "death", (0.5, 2), START).bifurcations
    curve = rx.continue_fold(Allee(), fold, "room", (6, 12))
    room = curve.parameters["room"]
    np.testing.assert_allclose(sorted(room[[0, -1]]), [6, 12])
    np.testing.assert_allclose(curve.parameters["death"], (room / 8) ** 2, rtol=1e-9)
    np.testing.assert_allclose(curve.states[:, 4], room / 8, rtol=1e-9)
