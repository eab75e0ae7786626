import functools

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import replijax as rx
from tests import textbook
from tests.analysis.bifurcation.test_cycles import CROWDED, rock_paper_scissors
from tests.models import mixed
from tests.storage.test_records import assert_same
from tests.textbook import Bautin, Henon, Isola, Logistic


@functools.cache
def cascade():
    return rx.bifurcation_scan(CROWDED, "beta", (2, 5), resolution=31)


def listed(scan):
    return [(it.kind, it.period, it.parameters[scan.parameter]) for it in scan.bifurcations]


def near(value, tolerance=1e-7):
    return pytest.approx(value, abs=tolerance)


@pytest.mark.slow
def test_the_reference_cascade():
    scan = cascade()
    flips = {1: 2.6828712, 2: 3.5683489, 4: 3.8383886}
    assert listed(scan)[:3] == [("flip", period, near(it)) for period, it in flips.items()]
    assert [it.period[0] for it in scan.branches] == [1, 2, 4, 8]
    assert "reached max_period at the supercritical flip of period 8" in repr(scan)
    assert "may have missed" in scan.notes[-1]
    orbits = scan.orbits.sel(beta=[2.5, 3.7, 4.3, 4.8], method="nearest")
    assert orbits.status[:, 0].values.tolist() == ["converged", "cycle", "chaotic", "chaotic"]
    np.testing.assert_allclose(orbits.exponent[1], -0.781, atol=1e-3)
    np.testing.assert_allclose(orbits.exponent[2:].mean("start"), [0.346, 0.311], atol=0.01)


@pytest.mark.slow
def test_a_cascade_that_reverses_gives_each_branch_once():
    scan = rx.bifurcation_scan(CROWDED, "beta", (1, 100), resolution=2, max_period=4)
    assert [it.period for it in scan.bifurcations] == [1, 2, 4, 4, 2, 1]
    assert [it.ends for it in scan.branches] == [("range", "range"), *[("flip", "flip")] * 2]


@pytest.mark.slow
def test_orbits_that_settle_slowly_or_have_long_periods():
    betas = [2.68284, 2.6829, 3.56828, np.linspace(2, 5, 2000)[1668]]
    orbits = rx.orbit_diagram(CROWDED, "beta", betas, starts=1).squeeze()
    assert orbits.period.values.tolist() == [1, 2, 2, 80]
    assert (orbits.exponent < 0).all()


@pytest.mark.slow
def test_a_vertex_at_which_a_users_map_fails_is_no_equilibrium():
    found = [textbook.spread(it.state, 0.05)[0] for it in rx.equilibria(Henon(a=0.4), starts=50)]
    assert sorted(found) == near(sorted(np.roots([0.4, 0.7, -1])))


@pytest.mark.slow
def test_the_orbits_have_the_statuses_of_a_sweep():
    orbits = cascade().orbits.isel(start=0)
    swept = rx.sweep(CROWDED, {"beta": orbits.beta.values}, start=[0.3, 0.7])
    np.testing.assert_array_equal(orbits.status, swept.status)
    np.testing.assert_array_equal(orbits.period, swept.period)
    allowed = xr.where(swept.status == "chaotic", 0.02, 1e-8)
    assert (abs(orbits.frequency - swept.frequency) < allowed).all()


@pytest.mark.slow
def test_the_logistic_map_as_a_users_own():
    scan = rx.bifurcation_scan(Logistic(), "r", (0.5, 3.9), resolution=35)
    flips = {1: 3, 2: 1 + np.sqrt(6), 4: 3.5440903596, 8: 3.5644072661}
    expected = [("flip", period, near(it, 1e-8)) for period, it in flips.items()]
    assert listed(scan) == [("branch_point", 1, near(1)), *expected]
    assert len(scan.branches) == 5
    orbits = rx.orbit_diagram(Logistic(), "r", [2.5, 3.2, 3.83, 4 - 1e-9], starts=2, steps=8192)
    assert orbits.period[:, 0].values.tolist() == [1, 2, 3, 0]
    exact = [np.log(0.5), np.log(0.16) / 2, np.log(2)]
    np.testing.assert_allclose(orbits.exponent[[0, 1, 3]].T, [exact] * 2, atol=2e-3)


@pytest.mark.slow
def test_with_no_hint_both_folds_of_the_papers_game():
    scan = rx.bifurcation_scan(mixed(rho=1.8), "r", (1, 11))
    folds = [value for kind, _, value in listed(scan) if kind == "fold" and 8.9 < value < 9]
    assert folds == near([8.9812757, 8.9815295])
    for value in (2.2, 8.9814, 10.3):
        assert_each_equilibrium_is_on_one_branch(scan, value)


def crossings(scan, value, cycles=False):
    """Each (branch, row, share of the step) at which the parameter has this value."""
    for branch in scan.branches:
        gaps = branch.parameters[scan.parameter] - value
        for row in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
            if hasattr(branch, "lowest") == cycles:
                yield branch, row, gaps[row] / (gaps[row] - gaps[row + 1])


def states_at(scan, value, only_stable=False):
    return [
        (1 - share) * branch.states[row] + share * branch.states[row + 1]
        for branch, row, share in crossings(scan, value)
        if "stable" in branch.stability[row : row + 2] or not only_stable
    ]


def assert_each_equilibrium_is_on_one_branch(scan, value):
    found = np.array(states_at(scan, value))
    points = rx.equilibria(scan.population.replace(**{scan.parameter: value}))
    assert len(found) == len(points)
    for point in points:
        assert np.abs(found - point.state).max(axis=1).min() < 0.01


@pytest.mark.slow
def test_an_isolated_ring_is_found_once():
    scan = rx.bifurcation_scan(Isola(), "p", (-3, 3), resolution=2)
    assert listed(scan) == [("fold", 1, near(-1)), ("fold", 1, near(1))]
    assert sorted(it.stopped for it in scan.branches) == ["closed", "range", "range"]


@pytest.mark.slow
def test_a_flow_with_its_hopf_point_within_the_range_and_beyond_it():
    scan = rx.bifurcation_scan(rock_paper_scissors(), "nu", (0.01, 0.21), resolution=6, starts=1)
    assert [(kind, value) for kind, _, value in listed(scan)] == [("hopf", near(0.1))]
    assert len(scan.branches) == 2
    cycle = scan.orbits.sel(nu=0.05, start=0, method="nearest")
    assert (cycle.status, cycle.exponent) == ("cycle", 0)
    np.testing.assert_allclose(cycle.state.max("sample"), 0.730027, atol=1e-5)
    scan = rx.bifurcation_scan(rock_paper_scissors(), "nu", (0.01, 0.05), resolution=2, starts=2)
    [_, cycles] = scan.branches
    assert sorted(cycles.period[[0, -1]]) == near([9.372915, 14.038254], 1e-6)


@pytest.mark.slow
def test_a_users_flow_that_is_bistable():
    starts = [[0.334, 0.333, 0.333], [0.42, 0.33, 0.25]]
    scan = rx.bifurcation_scan(Bautin(a=1), "mu", (-0.5, 0.5), resolution=6, starts=starts)
    assert listed(scan) == [
        ("fold", near(0.8 * np.pi), near(-0.25)),
        ("hopf", near(np.pi), near(0)),
    ]
    assert scan.orbits.status[2].values.tolist() == ["converged", "cycle"]


@pytest.mark.slow
def test_a_flows_chaos():
    payoffs = [[0, -12, 0, 22], [20, 0, 0, -10], [-21, -4, 0, 35], [10, -2, 2, 0]]
    flow = rx.ContinuousReplicator(rx.games.Matrix(payoffs), nu=0)
    starts = [[0.25, 0.25, 0.24, 0.26]]
    orbits = rx.orbit_diagram(flow, "beta", [1], starts=starts, steps=50_000).squeeze()
    assert (orbits.status, orbits.exponent) == ("chaotic", near(0.17, 0.04))


def random_model(seed):
    random = np.random.default_rng(seed)
    game = rx.games.Matrix(random.normal(size=(3, 3)), group_size=6)
    if seed % 2:
        return rx.ContinuousReplicator(game, nu=[0.01, 0][seed // 2 % 2]), "matrix[0,1]", (-3, 3)
    return rx.Replicator(game, nu=[1e-3, 0][seed // 2 % 2]), "beta", (0.5, 12)


@pytest.mark.filterwarnings("ignore:.*starts did not converge")
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_on_a_random_game_what_basins_finds_is_in_the_scan(seed):
    population, name, span = random_model(seed)
    scan = rx.bifurcation_scan(population, name, span, resolution=12)
    for value in scan.orbits[name].values[1:-1:3]:
        found = rx.basins(population.replace(**{name: value}), starts=32, max_steps=2**17)
        orbits, stable = scan.orbits.sel({name: value}), states_at(scan, value, only_stable=True)
        for state, kind in zip(found.state.values, found.kind.values, strict=True):
            known = stable if kind == "fixed_point" else orbits.frequency.values
            assert np.abs(np.array(known) - state).max(axis=1).min() < 0.03
        assert_each_equilibrium_is_on_one_branch(scan, value)


@pytest.mark.slow
def test_one_picture_from_a_scan_that_was_saved(tmp_path):
    rx.save(cascade(), tmp_path / "a.nc")
    assert_same(cascade(), loaded := rx.load(tmp_path / "a.nc"))
    ax = rx.plot.bifurcation_diagram(loaded)
    words = [it.get_text() for it in ax.get_legend().texts]
    assert words[1:] == ["stable", "unstable", "cycle", "attractor", "flip"]
    assert [it.get_text() for it in ax.texts] == ["flip 2.683", "flip 3.568", "2 flips from 3.838"]
    beneath = ax.figure.axes[1]
    ax.figure.canvas.draw()
    assert beneath.xaxis.label.get_window_extent().y0 > 0
    by_hand = rx.plot.bifurcation_diagram(loaded, ax=Figure().add_axes((0.1, 0.1, 0.7, 0.7)))
    assert 0.1 < by_hand.figure.axes[1].get_position().y1 < by_hand.get_position().y0
    np.testing.assert_array_equal(beneath.lines[1].get_ydata(), loaded.orbits.exponent.values.flat)
    again = rx.continue_cycle(loaded.population, "beta", (2, 5), loaded.bifurcations[1])
    np.testing.assert_allclose(again.highest, loaded.branches[2].highest)
    of_both_strategies = rx.plot.draw(loaded.to_dataset()).lines
    assert len(of_both_strategies) == 2 * (len(ax.lines) - 4)


@pytest.mark.slow
def test_the_command_line_scans_and_repeats_the_scan(run, refused, tmp_path):
    model = "--game matrix --matrix [[0,1],[3,0]] --group-size 20 --beta 2:3"
    code, output, _ = run(f"bifurcate --scan {model} --resolution 4 --out a.nc --plot a.png")
    assert (code, "supercritical flip of period 1 at beta = 2.682871" in output) == (0, True)
    (tmp_path / "a.toml").write_text(run("info a.nc --config")[1])
    assert run("--config a.toml --out b.nc")[0] == 0
    assert_same(rx.load("a.nc"), rx.load("b.nc"))
    assert [run(line)[0] for line in ("plot a.nc", "info a.nc")] == [0, 0]
    assert "needs --scan" in refused(f"bifurcate {model} --max-period 4")
    assert "leave out --start" in refused(f"bifurcate --scan {model} --start 0.5 0.5")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"span": (2, 2)}, "two different ends"),
        ({"parameter": "group_size"}, "cannot vary continuously"),
        ({"max_period": 0}, "max_period must be"),
        ({"resolution": 10**6, "starts": 10**6}, "use fewer values or starts"),
        ({"population": rx.Moran(CROWDED.game)}, "Moran"),
    ],
)
def test_bad_input(settings, message):
    given = {"population": CROWDED, "parameter": "beta", "span": (2, 5)}
    with pytest.raises(rx.InputError, match=message):
        rx.bifurcation_scan(**given | settings)
