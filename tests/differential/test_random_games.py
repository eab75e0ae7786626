"""The quick form of `compare`."""

import dataclasses

import pytest

from tests.differential import compare, compare_products, products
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


@pytest.mark.slow
@pytest.mark.parametrize("family", ["two roles, map", "two densities, flow"])
def test_no_answer_on_a_product_of_spaces_is_wrong_or_flagged(family):
    counts, notable = compare_products.compare(family, range(8), [compare_products.check_sweep])
    assert not notable
    assert counts["sweep", "right"] >= 4


@pytest.mark.slow
def test_the_comparison_on_products_rejects_another_model(monkeypatch):
    def hungrier(family, seed):
        case = products.random_case(family, seed)
        return case._replace(
            population=case.population.replace(numbers=1.01 * case.population.numbers)
        )

    monkeypatch.setattr(compare_products, "random_case", hungrier)
    counts, _ = compare_products.compare(
        "two densities, flow", range(4), [compare_products.check_sweep]
    )
    assert counts["sweep", "wrong"] > counts["sweep", "right"]
