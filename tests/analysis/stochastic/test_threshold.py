import numpy as np
import pytest
from scipy import optimize, special

import replijax as rx
from replijax._solvers.roots.crossing import Search
from tests.models import Rooted

SIZE, STEPS = 6, 60
MORAN = rx.Moran(rx.games.SocialDilemma(T=1.2), size=SIZE, nu=0)


def exact_survival(sucker, temptation=1.2):
    """The chance that C is left after STEPS, from powers of the chain's matrix."""
    chain, c = np.eye(SIZE + 1), np.arange(1, SIZE)
    d = SIZE - c
    fit_c = c * np.exp((c - 1 + d * sucker) / (SIZE - 1))
    born_c = fit_c / (fit_c + d * np.exp(c * temptation / (SIZE - 1)))
    chain[c, c + 1], chain[c, c - 1] = born_c * d / SIZE, (1 - born_c) * c / SIZE
    chain[c, c] -= chain[c, c + 1] + chain[c, c - 1]
    return 1 - np.linalg.matrix_power(chain, STEPS)[SIZE // 2, 0]


def exact_threshold(temptation=1.2):
    return optimize.brentq(lambda it: exact_survival(it, temptation) - 0.5, -3, 3)


def search(population=MORAN, span=(-3, 3), **settings):
    return rx.threshold(population, "S", span, **{"survives": "C", "steps": STEPS} | settings)


@pytest.mark.slow
def test_the_interval_covers_the_exact_threshold():
    count = 200
    temptations = np.linspace(1, 1.4, count)
    found = search(grid={"T": temptations}, runs=200, threads=1)
    exact = np.array([exact_threshold(it) for it in temptations])
    spread = 3 * np.sqrt(0.05 * 0.95 / count)
    assert abs(((found.low < exact) & (exact < found.high)).mean() - 0.95) < spread
    assert ((found.low < exact + 0.5) & (exact + 0.5 < found.high)).mean() < 0.3
    assert set(found.survives.values) == {"above"}


def test_a_falling_chance_and_the_same_seed_with_any_threads():
    first, second = (search(survives="D", threads=it, runs=160) for it in (1, 2))
    assert first.equals(second)
    assert (first.survives.item(), first.runs.item()) == ("below", 160)


@pytest.mark.parametrize(("span", "where"), [((2, 4), "everywhere"), ((-6, -3), "nowhere")])
def test_a_span_with_no_crossing_says_so(span, where):
    with pytest.warns(rx.ConvergenceWarning, match="no_crossing"):
        found = search(span=span)
    assert (found.status.item(), found.survives.item()) == ("no_crossing", where)
    assert np.isnan(found.estimate)
    assert found.runs < 400


def test_a_failed_run_gives_no_threshold():
    with pytest.warns(rx.ConvergenceWarning, match="invalid"):
        found = rx.threshold(rx.Moran(Rooted(), 6), "a", (-1, 1), survives="A", steps=5)
    assert np.isnan(found.estimate)


def searched(chance, seed, runs=300):
    trials, random = Search(), np.random.default_rng(seed)
    while len(trials.values) < runs and not trials.is_outside:
        values = trials.next_values(runs - len(trials.values))
        trials.add(values, random.random(len(values)) < chance(values))
    return trials


@pytest.mark.parametrize("seed", range(3))
def test_a_step_is_pinned_down_and_two_crossings_are_noticed(seed):
    step = searched(lambda x: x > 0.3137, seed)
    assert step.estimate.low < 0.3137 < step.estimate.high < step.estimate.low + 1e-3
    assert not step.is_contradicted
    assert searched(lambda x: special.expit(40 * (0.25 - abs(x - 0.5))), seed).is_contradicted


def test_thresholds_lie_over_a_diagram_that_is_either_way_round():
    found = search(grid={"T": [1, 1.4]}, runs=120)
    plane = rx.sweep(MORAN, {"T": [1, 1.4], "S": [-1, 1]})
    for x, column in (("T", 1), ("S", 0)):
        ax = rx.plot.threshold(found, ax=rx.plot.phase_diagram(plane, x))
        np.testing.assert_allclose(ax.lines[0].get_xydata()[:, column], found.estimate)


def test_a_picture_shows_the_span_that_had_no_crossing():
    with pytest.warns(rx.ConvergenceWarning):
        ax = rx.plot.threshold(search(span=(1, 2), runs=120))
    assert ax.collections[-1].get_segments()[0][:, 0].tolist() == [1, 2]
    assert [it.get_text() for it in ax.get_legend().texts] == ["no crossing"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population": rx.Replicator(MORAN.game)}, "Replicator"),
        ({"survives": "X"}, "'X'"),
        ({"span": (1, 1)}, "two different ends"),
        ({"grid": {"S": [1, 2]}}, "leave it out"),
        ({"runs": 10}, "runs must be"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(rx.InputError, match=message):
        search(**settings)
