"""The quick form of `compare`."""

import dataclasses

import pytest

from tests.differential import compare
from tests.differential.cases import SHAPES, Case

CHEAP = (compare.check_sweep, compare.check_simulate)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "flow", "checks"),
    [
        (SHAPES[1], False, tuple(compare.ONE_IN)),
        (SHAPES[0], True, CHEAP),
        (SHAPES[3], False, CHEAP[:1]),
        (SHAPES[5], True, CHEAP[:1]),
    ],
    ids=["matrix map", "matrix flow", "table map", "function flow"],
)
def test_no_answer_is_wrong_or_flagged(shape, checks, flow):
    counts, notable = compare.compare(shape, flow, range(24), checks)
    assert not notable
    assert counts["sweep", "right"] >= 15


@pytest.mark.slow
def test_the_comparison_rejects_another_model(monkeypatch):
    population = Case.population

    def stronger(case):
        return population(dataclasses.replace(case, beta=1.01 * case.beta))

    monkeypatch.setattr(Case, "population", stronger)
    counts, _ = compare.compare(SHAPES[1], False, range(24), CHEAP)
    assert counts["sweep", "wrong"] > 0
    assert counts["simulate", "wrong"] > counts["simulate", "right"]
