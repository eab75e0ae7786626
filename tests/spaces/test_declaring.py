"""Declaring a space, giving it starts, and the errors of a rule that does not keep to it."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from replijax.spaces.chart import Chart
from replijax.spaces.coordinates import Coordinates
from tests.spaces.models import HALF_LINE, START, Commons, Seasons

TWO = rx.Simplex("C", "D")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (rx.Space, "needs a block"),
        (lambda: rx.Space(users=("C", "D")), "users must be an rx.Simplex or an rx.Interval"),
        (lambda: rx.Space(**{"a.b": TWO}), "cannot be called 'a.b'"),
        (lambda: rx.Simplex("C"), "two or more names"),
        (lambda: rx.Simplex(["C", "D"]), r"as in Simplex\('C', 'D'\)"),
        (lambda: rx.Simplex("C", "C"), "repeated"),
        (lambda: rx.Interval(1, 1), "low < high"),
        (lambda: rx.Interval(0, math.nan), "high of an Interval must be a number"),
        (lambda: rx.Interval(0, 1, scale=2), "leave out scale"),
        (lambda: rx.WrightFisher(rx.games.NormalForm({"a": np.eye(2), "b": np.eye(2)})), "Moran"),
    ],
)
def test_a_bad_declaration_is_refused(attempt, message):
    with pytest.raises(rx.InputError, match=message):
        attempt()


def test_a_space_may_be_a_field_or_follow_a_static_one_but_no_real_parameter():
    @dataclass(frozen=True)
    class Annotated(rx.FlowPopulation):
        space: rx.Space = Commons.space
        rate: float = 1.0

    @dataclass(frozen=True)
    class Patches(rx.FlowPopulation):
        count: int = 2
        space = property(lambda self: rx.Space(**{f"p{k}": HALF_LINE for k in range(self.count)}))

        def velocity(self, state):
            return {name: it * (1 - it) for name, it in state.items()}

    @dataclass(frozen=True)
    class Capped(rx.FlowPopulation):
        cap: float = 2.0
        space = property(lambda self: rx.Space(stock=rx.Interval(0, self.cap)))

    assert Annotated().parameters == {"rate": 1}
    assert Annotated().strategies == ("users.C", "users.D", "resource")
    assert Patches(3).strategies == ("p0", "p1", "p2")
    with pytest.raises(rx.InputError, match="the space differs from cell to cell"):
        rx.sweep(Patches(), {"count": [1, 2]})
    with pytest.raises(rx.InputError, match="cannot depend on a real parameter"):
        Capped()


def test_a_field_called_space_that_is_no_space_stays_a_parameter():
    @dataclass(frozen=True)
    class Roomy(rx.Replicator):
        space: float = 2.0

    population = Roomy(rx.games.PublicGoods())
    assert (population.parameters["space"], population.strategies) == (2, ("C", "D"))


@given(
    st.floats(0, 1), st.floats(-1, 2), st.floats(0, 1e9), st.floats(-1e9, 1), st.floats(-1e9, 1e9)
)
def test_values_come_back_from_their_entries(share, level, density, debt, price):
    values = np.array([share, 1 - share, level, density, debt, price])
    chart = Chart(Coordinates(Seasons.space), {"density": 1e-3, "debt": 10.0, "price": 1e2})
    entries = chart.entries(values)
    assert chart.flat.contains(entries, 1e-15)
    np.testing.assert_allclose(chart.values(entries), values, rtol=1e-13, atol=1e-13)
    other = Chart(chart.coordinates)
    np.testing.assert_allclose(other.values(chart.entries_in(other, entries)), values, 1e-12, 1e-12)
    assert Coordinates.from_json(chart.coordinates.to_json()) == chart.coordinates


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (None, [0.5, 0.5, 0.5]),
        ({"resource": 0.2}, [0.5, 0.5, 0.2]),
        ({"users": 0.1}, [0.1, 0.9, 0.5]),
        ({"users": {"D": 1}}, [0, 1, 0.5]),
        ("C", [1, 0, 0.5]),
        ([0.3, 0.7, 1], [0.3, 0.7, 1]),
        ([{"users": "D"}, START], [[0, 1, 0.5], [0.3, 0.7, 0.7]]),
        ({"users": "C", "resource": [0, 1]}, [[1, 0, 0], [1, 0, 1]]),
    ],
)
def test_each_spelling_of_a_start(start, expected):
    first = rx.simulate(Commons(), 0, start=start).isel(time=0)
    found = np.concatenate([first.users, first.resource.values[..., None]], axis=-1)
    np.testing.assert_allclose(found, expected, atol=1e-15)


@pytest.mark.parametrize(
    ("grid", "start", "message"),
    [
        ({}, {"resource": 1.5}, "resource in start must be between 0 and 1, got 1.5"),
        ({}, {"users": [0.5, 0.6]}, "users in start must be non-negative and sum to 1"),
        ({}, {"resorce": 0.5}, "Did you mean 'resource'"),
        ({}, [0.5, 0.5], "needs 3 values"),
        ({}, [START, START], "must be one state here"),
        ({"start.resource": [0, 2]}, None, "start.resource must be between 0 and 1"),
        ({"start.users.C": [0.5, 0.8], "start.D": [0.3]}, None, "sum to 1.1"),
        ({"start.users": [0.5], "start.C": [0.5]}, None, "one value of the start twice"),
        ({"start.water": [0.5]}, None, "unknown coordinate 'water'"),
    ],
)
def test_a_bad_start_is_refused_by_its_block(grid, start, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(Commons(), grid, start=start)


def with_rule(base, rule):
    method = "velocity" if base is rx.FlowPopulation else "step"
    members = {"space": Commons.space, method: lambda self, state: rule(state)}
    return dataclass(frozen=True)(type("Faulty", (base,), members))()


STILL = jnp.zeros(2)


@pytest.mark.parametrize(
    ("base", "rule", "message"),
    [
        (rx.FlowPopulation, lambda it: STILL, "must return a dict with the keys users, resource"),
        (rx.FlowPopulation, lambda it: {"users": STILL}, "'resource' is missing"),
        (rx.FlowPopulation, lambda it: {"users": 0, "resource": 0}, "for each of C, D in users"),
        (rx.FlowPopulation, lambda it: it, "in the block users.* sum to 0"),
        (rx.MapPopulation, lambda it: it | {"resource": 2}, "block resource.*between the bounds"),
        (rx.MapPopulation, lambda it: it | {"users": STILL}, r"in the block users.*\(sum 0\)"),
    ],
)
def test_a_rule_that_leaves_its_space_at_once_is_refused(base, rule, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(with_rule(base, rule), {})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "rule"),
    [
        (rx.FlowPopulation, lambda it: {"users": STILL, "resource": 0.1}),
        (rx.MapPopulation, lambda it: it | {"resource": it["resource"] - 0.15}),
    ],
)
def test_a_rule_that_leaves_later_gets_an_error_that_names_the_block(base, rule):
    with pytest.raises(rx.InputError, match=r"in the block resource, which is Interval\(0, 1\)"):
        rx.simulate(with_rule(base, rule), 20)


def test_a_block_may_not_take_a_name_of_the_result():
    @dataclass(frozen=True)
    class Named(rx.MapPopulation):
        space = rx.Space(phase=rx.Interval(0, 1))

        def step(self, state):
            return state

    with pytest.raises(rx.InputError, match="has a 'phase' already; give that block another name"):
        rx.sweep(Named(), {})


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("distance", [0, 1e-200, 1e-17, 1e-9, 9e-7, 1e-3])
def test_the_growth_beside_a_bound_has_its_digits_however_the_rule_is_written(distance):
    @dataclass(frozen=True)
    class Full(rx.FlowPopulation):
        space = rx.Space(a=rx.Interval(0, 49), b=rx.Interval(0, 1), c=rx.Interval(-3, math.inf))

        def velocity(self, state):
            a = state["a"]
            b = jnp.clip(state["b"], 0, 1)
            return {"a": a * (1 - a * (1 / 49)), "b": b - b * b, "c": jnp.sin(state["c"] + 3)}

    entries = jnp.array([1 - distance, distance, 1 - distance, distance, distance])
    rates = jax.jit(Full()._dynamics.definition)(entries)
    logistic = distance * (1 - distance)
    expected = [logistic, -logistic, logistic, -logistic, np.sin(distance)]
    np.testing.assert_allclose(rates, expected, rtol=1e-9)
