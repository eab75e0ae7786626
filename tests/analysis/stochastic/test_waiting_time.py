import tomllib
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax.analysis.stochastic._waiting import splitting
from replijax.analysis.stochastic._waiting.conditions import condition_of
from replijax.spaces.coordinates import Coordinates
from tests import chain_oracle
from tests.models import central_difference

STAG = rx.games.Matrix([[3, 0], [0, 2]], strategies=("A", "B"))
AHEAD = rx.games.Matrix([[1, 1], [0, 0]], strategies=("A", "B"))
SMALL = rx.PairwiseComparison(STAG, 20, beta=0.2, nu=0.02)
RANDOM = np.random.default_rng(3).normal(size=(3, 3))
THREE = rx.games.Matrix(RANDOM, strategies=("A", "B", "C"))


def is_near(result, expected, errors=3.5):
    return abs(result.time.item() - expected) < errors * result.standard_error.item()


@pytest.mark.parametrize(
    ("changes", "expected"), [({}, 3049.849), ({"size": 100, "beta": 2, "nu": 0.01}, 6.558046e46)]
)
def test_reference_values(changes, expected):
    found = rx.waiting_time(SMALL.replace(**changes), "A", until="A<0.5")
    assert (found.status, found.standard_error) == ("exact", 0)
    assert found.time.item() == pytest.approx(expected, rel=2e-7)


@pytest.mark.parametrize("process", [rx.Moran, rx.PairwiseComparison])
def test_three_strategies_are_the_dense_chain(process):
    """There are more states than one front holds, and the target cuts them in several pieces."""
    states, chain = chain_oracle.birth_death(RANDOM, 20, 0.7, 0.05, process is rx.Moran)
    is_target = (states[:, 0] == 8) | (states[:, 1] + states[:, 2] * 2 >= 36)
    times = chain_oracle.passage(chain, is_target)[1]
    population = process(THREE, 20, beta=0.7, nu=0.05)
    until = "A==0.4 or B+2*C>=1.8"
    for row in (30, 200):
        found = rx.waiting_time(population, states[row], until).time
        np.testing.assert_allclose(found, times[row], rtol=1e-10)
    drawn = [float(mpmath.factorial(20) / mpmath.fprod(map(mpmath.factorial, it))) for it in states]
    expected = np.average(times, weights=drawn)
    np.testing.assert_allclose(rx.waiting_time(population, until=until).time, expected, rtol=1e-10)


@pytest.mark.parametrize("process", [rx.Moran, rx.PairwiseComparison])
def test_an_uncertain_takeover_and_the_times_of_fixation(process):
    states, chain = chain_oracle.birth_death(RANDOM, 20, 0.7, 0, process is rx.Moran)
    population = process(THREE, 20, beta=0.7, nu=0)
    fixation = rx.fixation_probabilities(population).sel(resident="A", invader="C")
    is_on_edge = states[:, 1] == 0
    states, chain = states[is_on_edge], chain[is_on_edge][:, is_on_edge]
    [row] = np.flatnonzero(states[:, 2] == 1)
    chance, time = chain_oracle.passage(chain, states[:, 2] == 20)
    with pytest.warns(rx.ConvergenceWarning, match="1 not_certain"):
        found = rx.waiting_time(population, [19, 0, 1], "C")
    assert found.time == np.inf
    np.testing.assert_allclose([found.probability, fixation], chance[row])
    np.testing.assert_allclose([found.conditional_time, fixation.fixation_time], time[row])
    either = chain_oracle.passage(chain, states.max(axis=1) == 20)[1][row]
    found = rx.waiting_time(population, [19, 0, 1], "A==1 | C==1").time
    np.testing.assert_allclose([found, fixation.absorption_time], either)


def test_the_times_of_fixation_at_extreme_selection_and_with_roles():
    """A sure winner never falls back, so its time is a sum of waits for one birth each."""
    strong = rx.fixation_probabilities(rx.Moran(AHEAD, 20, beta=1e4)).sel(resident="B", invader="A")
    np.testing.assert_allclose(strong.fixation_time, sum(20 / it for it in range(1, 20)))
    roles = rx.games.NormalForm({"a": [[3, 0], [0, 2]], "b": [[2, 0], [0, 3]]})
    population = rx.Moran(roles, 6, beta=0.5, nu=0)
    first, second = population.strategies[:2]
    found = rx.waiting_time(population, {"a": [5, 1], "b": [6, 0]}, f"{first}==1 or {second}==1")
    times = rx.fixation_probabilities(population).absorption_time
    np.testing.assert_allclose(times[0, 2], found.time)
    assert np.isnan(times[0, 3])


@pytest.mark.parametrize(
    ("changes", "until", "status"),
    [
        ({"nu": 0}, "B", "never"),
        ({}, "A>1", "never"),
        ({"size": 100, "beta": 1e4, "nu": 1e-9}, "A<0.5", "too_long"),
        ({"beta": 1e308}, "A<0.5", "invalid"),
    ],
)
def test_what_has_no_time_says_why(changes, until, status):
    with pytest.warns(rx.ConvergenceWarning, match=f"1 {status}"):
        found = rx.waiting_time(SMALL.replace(**changes), "A", until)
    assert found.status == status
    assert not np.isfinite(found.time)


def test_the_two_institutions_last_equally_long_where_cooperating_is_free():
    """Against the others of a finite population, that is at r = g (N - 1) / (N - g)."""
    moran = rx.Moran(rx.games.PunishingInstitutions(r=9 * 11 / 3), size=12)
    social, antisocial = (rx.waiting_time(moran, it, f"{it}<0.5").time for it in ("PC", "PD"))
    np.testing.assert_allclose(social, antisocial, rtol=1e-9)


def test_a_function_and_a_condition_that_holds_at_once():
    for until in (lambda x: x[0] < 0.5, lambda x: bool(x[1] > 0.5 and x[0] < 1)):
        assert rx.waiting_time(SMALL, "A", until).time.item() == pytest.approx(3049.849, rel=2e-7)
    for method in ("exact", "direct"):
        assert rx.waiting_time(SMALL, "A", "A", method=method).time == 0


@given(st.lists(st.integers(0, 10), min_size=3, max_size=3), st.integers(0, 20))
def test_text_is_read_as_whole_numbers_would_be(counts, limit):
    """In floating point, 0.1 + 0.2 is above 0.3."""
    a, b, c = counts
    coordinates = Coordinates.of_strategies(("A", "B", "no. 3"))
    texts = {
        f"A + B <= {limit / 10}": a + b <= limit,
        f"not (A+B > {limit / 10} & `no. 3` != B)": not (a + b > limit and c != b),
        f"0.2 < A <= B or 3*A == {limit / 10}": 2 < a <= b or 3 * a == limit,
        "no. 3": c == 10,
    }
    for text, expected in texts.items():
        assert condition_of(text, coordinates, 1e-12).holds(np.array([counts]) / 10) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a condition"),
        ({"until": "Z<0.5"}, "unknown strategy 'Z'"),
        ({"until": "A=0.5"}, "is no condition"),
        ({"until": "A+B"}, "is no condition"),
        ({"until": "print(A)<1"}, "is no condition"),
        ({"until": 0.5}, "until must be"),
        ({"until": lambda x: x[0]}, "True or False"),
        ({"until": "B", "method": "fast"}, "unknown method"),
        ({"until": "B", "grid": {"size": [10**8]}, "method": "exact"}, "past the limit"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(rx.InputError, match=message):
        rx.waiting_time(SMALL, "A", **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "changes", "precision", "cells"),
    [("direct", {"size": 10}, 0.1, 100), ("splitting", {"beta": 2, "nu": 0.05}, 0.15, 40)],
)
def test_the_standard_error_is_honest(method, changes, precision, cells):
    """The cells are equal but for their random numbers. The rare event takes about 1e7 steps."""
    population = SMALL.replace(**changes)
    exact = rx.waiting_time(population, "A", "A<0.5").time.item()
    grid = {"matrix[0,1]": np.zeros(cells)}
    found = rx.waiting_time(
        population, "A", "A<0.5", grid, method=method, precision=precision, threads=1
    )
    assert set(found.method.values) == {method}
    scores = ((found.time - exact) / found.standard_error).values
    assert (np.abs(scores) < 2).mean() >= 0.84
    assert 0.7 < scores.std() < 1.35
    assert abs(found.time.mean() / exact - 1) < 3 * precision / np.sqrt(cells)
    wrong = rx.waiting_time(population.replace(nu=0.7 * population.nu), "A", "A<0.5").time.item()
    assert (np.abs(found.time - wrong) < 2 * found.standard_error).mean() < 0.5


def test_splitting_does_not_stop_at_a_moment_when_its_error_looks_small(monkeypatch):
    rates = [(1e-7, 0.01), (1e-6, 0.2), (2e-6, 0.1), (1e-7, 0.01)]
    checks = (splitting.Rate(*it, is_trusted=True) for it in rates)
    monkeypatch.setattr(splitting, "_rate", lambda _: next(checks))
    rare = SMALL.replace(beta=2, nu=0.05)
    found = rx.waiting_time(rare, "A", "A<0.5", method="splitting", precision=0.1)
    assert found.time.item() == pytest.approx(1 / 2e-6, rel=0.05)
    assert found.standard_error.item() == pytest.approx(0.2 / 1.3**0.5 / 2e-6, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "beta", "nu", "expected", "method"),
    [(100, 0.02, 0.005, 310.360, "direct"), (200, 0.1, 0.01, 2.489289e6, "splitting")],
)
def test_wright_fisher_against_its_chain(size, beta, nu, expected, method):
    assert chain_oracle.wright_fisher_wait(size, beta, nu) == pytest.approx(expected, rel=1e-6)
    found = rx.waiting_time(rx.WrightFisher(AHEAD, size, nu, beta), "A", "A<0.5", precision=0.15)
    assert (found.status, found.method) == ("estimated", method)
    assert is_near(found, expected)


@pytest.mark.slow
def test_a_start_from_which_half_of_the_runs_arrive_at_once_and_the_others_hardly_ever():
    population = SMALL.replace(beta=2, nu=0.05)
    exact = rx.waiting_time(population, [11, 9], "A<0.5").time.item()
    found = rx.waiting_time(population, [11, 9], "A<0.5", method="splitting", precision=0.15)
    assert (found.status.item(), found.method.item()) == ("estimated", "splitting")
    assert is_near(found, exact)


@dataclass(frozen=True)
class Coins(rx.StochasticPopulation):
    """Each step tosses ten coins afresh, so every wait is geometric."""

    game: rx.Game
    chance: float = 0.5

    def initial_state(self, key, start=None):
        return {"heads": jnp.zeros(10, bool)}

    def step(self, key, state):
        return {"heads": jax.random.bernoulli(key, self.chance, (10,))}

    def frequencies(self, state):
        share = state["heads"].mean()
        return jnp.array([share, 1 - share])


@pytest.mark.slow
def test_a_users_population_on_any_threads_and_on_an_accelerator():
    arguments = (Coins(STAG), None, "A>=0.9")
    found = rx.waiting_time(*arguments, threads=1)
    assert is_near(found, 1024 / 11)
    xr.testing.assert_equal(found, rx.waiting_time(*arguments, threads=3))
    with backend.imitating(DeviceProfile(on_cpu=False)):
        xr.testing.assert_equal(found, rx.waiting_time(*arguments))
    with pytest.warns(rx.ConvergenceWarning, match="not_reached"):
        short = rx.waiting_time(Coins(STAG, 0.1), None, "A", max_steps=10**5)
    assert np.isnan(short.time)
    assert 100 < short.lower_bound < 1e10


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["synchronous", "sequential"])
def test_a_lattice_against_its_own_long_runs(schedule):
    """With nu = 1/2, a synchronous step tosses a coin for each site."""
    lattice = rx.Lattice(rx.games.PublicGoods(), 3, rule="fermi", schedule=schedule, nu=0.5)
    runs = [rx.simulate(lattice, 400, start="D", seed=it).frequency.values for it in range(100)]
    waits = np.array([(it[:, 0] > 0.7).argmax() for it in runs])
    assert waits.all()
    found = rx.waiting_time(lattice, "D", "C>0.7")
    assert abs(found.time - waits.mean()) < 3.5 * np.hypot(found.standard_error, waits.std() / 10)
    assert schedule == "sequential" or is_near(found, 512 / 46)


@pytest.mark.slow
def test_simulation_knows_of_absorption_and_of_a_second_lasting_state():
    drifting = SMALL.replace(nu=0)
    with pytest.warns(rx.ConvergenceWarning, match="not_certain"):
        exact, found = (
            rx.waiting_time(drifting, [10, 10], "B", method=it) for it in ("exact", "direct")
        )
    assert abs(found.probability - exact.probability) < 0.05
    assert abs(found.conditional_time / exact.conditional_time - 1) < 0.1
    # A mutant C is very rare, but the stay that it may lead to is most of the mean.
    game = rx.games.Matrix(np.diag([2, 1, 9]), strategies=("A", "B", "C"))
    mutation = [[0.95, 0.05, 1e-9], [0.05, 0.95, 0], [1e-6, 0, 1 - 1e-6]]
    trapped = rx.PairwiseComparison(game, 20, beta=2, mutation=mutation)
    with pytest.warns(rx.ConvergenceWarning, match="doubtful"):
        found = rx.waiting_time(trapped, "A", "B>=0.3", method="splitting", precision=0.2)
    assert rx.waiting_time(trapped, "A", "B>=0.3").time > 100 * found.time


@pytest.mark.slow
def test_the_gradient_of_a_time_of_1e46_steps(x64):
    def time(beta, top=3.0):
        population = SMALL.replace(size=100, beta=beta, nu=0.01, **{"matrix[0,0]": top})
        return rx.waiting_time(population, "A", "A<0.5").time

    by_beta, by_entry = jax.jit(jax.grad(time, (0, 1)))(2.0, 3.0)
    np.testing.assert_allclose(by_beta, central_difference(time, 2.0), rtol=1e-7)
    np.testing.assert_allclose(by_entry, central_difference(lambda x: time(2, x), 3.0), rtol=1e-7)
    np.testing.assert_allclose(jax.vmap(time)(jnp.array([1.0, 2.0])), [time(1), time(2)])


def test_a_grid_is_drawn_saved_and_repeated_by_its_command(run, tmp_path):
    line = (
        'waiting-time --game matrix --matrix "3 0; 0 2" --strategies A B --size 20 --beta 0.2 '
        '--population pairwise-comparison --nu 0 0.02 --start A B --until "A<0.5"'
    )
    code, output, errors = run(f"{line} --out a.nc --plot a.png")
    assert code == 0
    assert "3049.849 steps (exact)" in output
    assert "1 never" in errors
    saved = rx.load("a.nc")
    assert saved.time.sel(start="B").values.tolist() == [0, 0]
    legend = rx.plot.draw(saved.sel(start="A")).get_legend()
    assert [it.get_text() for it in legend.texts] == ["never"]
    config = run("info a.nc --config")[1]
    assert tomllib.loads(config)["until"] == "A<0.5"
    (tmp_path / "a.toml").write_text(config)
    assert run("--config a.toml --out b.nc")[0] == 0
    xr.testing.assert_equal(rx.load("b.nc"), saved)
