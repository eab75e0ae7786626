import numpy as np
import optax
import pandas as pd
import pytest

import replijax as rx
from tests import oracle
from tests.models import Snowdrift, mixed

pytestmark = pytest.mark.slow

TRUTH = {"r": 5.5, "rho": 2.5, "alpha": 0.35}


def test_fit_recovers_the_parameters_from_unevenly_spaced_records():
    times = [0, 1, 2, 4, 7, 8, 12]
    table = pd.DataFrame(
        [oracle.iterate(t, **TRUTH) for t in times], columns=["PC", "C", "PD", "D"]
    )
    found = rx.fit(mixed(), table.iloc[:, ::-1].assign(time=times), list(TRUTH))
    assert found.status == "converged"
    assert found.parameters == pytest.approx(TRUTH, abs=1e-5)


def test_fit_comes_close_from_finite_populations():
    finite = rx.WrightFisher(rx.games.PunishingInstitutions(**TRUTH), 100_000)
    runs = [rx.simulate(finite, 12, start=start) for start in (None, [0.5, 0.1, 0.3, 0.1])]
    assert rx.fit(mixed(), runs, list(TRUTH)).parameters == pytest.approx(TRUTH, rel=0.02)


def test_the_optimal_alpha():
    best = rx.optimize(mixed(r=3.51), lambda state: state[0], "alpha", steps=6, maximize=True)
    assert 0.34 <= best.parameters["alpha"] <= 0.36


def test_an_objective_of_the_fixed_point_against_a_closed_form():
    # Half shovel when exp(b - c/2) + exp(b - c) = exp(b) + 1.
    population = rx.Replicator(Snowdrift(b=3, c=2), nu=0)
    best = rx.optimize(population, lambda state: (state[0] - 0.5) ** 2, {"c": (0.1, 3)})
    assert best.parameters["c"] == pytest.approx(
        -2 * np.log((np.sqrt(5 + 4 * np.exp(-3)) - 1) / 2), abs=1e-6
    )


def test_any_optimizer_stays_in_range_and_an_early_end_is_said():
    with pytest.warns(rx.ConvergenceWarning, match="raise iterations"):
        best = rx.optimize(
            rx.Replicator(Snowdrift()),
            lambda _, tuned: -tuned.nu,
            "nu",
            steps=1,
            optimizer=optax.adam(2),
            iterations=20,
        )
    assert best.status == "max_steps"
    assert 0.99 < best.population.nu <= 1


@pytest.mark.parametrize(
    ("data", "parameters", "message"),
    [
        ([[0.25] * 4, [0.5, np.nan, 0.25, 0.25]], "r", r"got nan at index \[1, 1\]"),
        ([[0.25] * 4], "r", "two or more rows"),
        ([[2.5] * 4] * 2, "r", "sum to 1"),
        (pd.DataFrame({"PC": [1, 1]}), "r", "no column 'C'"),
        ([[0.25] * 4] * 2, "group_size", "static"),
        ([[0.25] * 4] * 2, {"r": (5, 6)}, "first value of r must be between 5 and 6"),
    ],
)
def test_bad_input_is_refused(data, parameters, message):
    with pytest.raises(rx.InputError, match=message):
        rx.fit(mixed(), data, parameters)


def test_the_time_of_a_table_is_never_guessed():
    records = [oracle.iterate(t, r=7, rho=2, group_size=2) for t in (0, 3)]
    table = pd.DataFrame(records, pd.Index([0, 3], name="generation"), ["PC", "C", "PD", "D"])
    model = mixed(rho=2, group_size=2)
    assert rx.fit(model, table, "r").parameters["r"] == pytest.approx(7, abs=1e-3)
    with pytest.raises(rx.InputError, match="'generation' may be the time"):
        rx.fit(model, table.reset_index(), "r")


def test_a_jump_in_the_objective_ends_the_search_and_is_said():
    def cliff(_, tuned):
        return -tuned.game.b * (tuned.game.b < 4)

    with pytest.warns(rx.ConvergenceWarning, match="edge of a basin"):
        best = rx.optimize(rx.Replicator(Snowdrift()), cliff, "b", steps=1)
    assert (best.status, best.parameters["b"]) == ("stalled", pytest.approx(4, abs=0.01))
