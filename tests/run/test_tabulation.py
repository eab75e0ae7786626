"""The solvers take a game's tables, so an edited game compiles none of them again."""

from dataclasses import dataclass
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp

import replijax as rx
from replijax._core.devices import backend
from replijax.run._compute import tabulation


def hawks_and_doves(prize):
    @dataclass(frozen=True)
    class Edited(rx.Game):
        """The share of hawks at rest is the prize over the square of the wound."""

        wound: float = 2.0
        group_size: int = 2
        strategies = (f"hawk of {prize}", "dove")

        def payoffs(self, counts):
            hawk = jnp.where(counts[0] == 2, (prize - self.wound**2) / 2, prize)
            return [hawk, jnp.where(counts[1] == 2, prize / 2, 0)]

    return Edited()


@pytest.mark.slow
def test_after_an_edit_only_the_tables_are_compiled_and_the_answers_are_the_new_games():
    def compiled_for(prize):
        flow = rx.ContinuousReplicator(hawks_and_doves(prize))
        with mock.patch.object(backend, "compile_ahead", wraps=backend.compile_ahead) as compiler:
            shares = [
                rx.simulate(flow, 200).frequency[-1, 0],
                rx.sweep(flow, {"wound": [2, 3]}).frequency[0, 0],
                rx.equilibria(flow)[0].state[0],
                rx.basins(flow, starts=4).state[0, 0],
            ]
            branch = rx.continuation(flow, "wound", (2, 30))
        np.testing.assert_allclose(shares, prize / 4, atol=1e-8)
        expected = prize / branch.parameters["wound"] ** 2
        np.testing.assert_allclose(branch.states[:, 0], expected, rtol=1e-9)
        return {call.args[0].__name__ for call in compiler.call_args_list}

    compiled_for(1.0)
    # The last is the plain table of payoffs, by which `equilibria` tells the Nash equilibria.
    assert compiled_for(3.0) == {"tables_kernel", "_linear_tables_kernel", "all_payoffs_kernel"}


@pytest.mark.slow
def test_a_table_that_is_too_large_to_pass_gives_the_same_answers(monkeypatch):
    population = rx.Replicator(hawks_and_doves(1.0))
    grid = {"wound": np.linspace(0.5, 3, 70)}
    by_tables = rx.sweep(population, grid)
    monkeypatch.setattr(tabulation, "LARGEST_TABLE", 0)
    np.testing.assert_allclose(
        rx.sweep(population, grid).frequency, by_tables.frequency, atol=1e-12
    )


@pytest.mark.slow
def test_fixed_steps_past_many_comebacks_are_those_of_numpy_in_logarithms():
    """With the largest loss the table spans too much for the polynomials, which must decline it."""
    losses = [-2, -5, -150, -800]
    payoffs = np.array([[[0, loss, 1], [1, 0, -1.5], [-2.5, 1.2, 0]] for loss in losses])
    population = rx.Replicator(rx.games.Matrix(payoffs[0]), nu=0)
    start = [0.5, 0.3, 0.2]
    swept = rx.sweep(
        population, {"matrix[0,1]": losses}, start=start, steps=3000, average_last=2000
    )
    logs, states = np.log([start] * len(losses)), []
    for _ in range(3000):
        fitness = logsumexp(payoffs + logs[:, None], axis=2)
        logs = log_softmax(logs + fitness, axis=1)
        states.append(logs)
    assert (np.min(states, axis=(0, 2)) < -1000).all()
    np.testing.assert_allclose(swept.frequency, np.exp(states[1000:]).mean(axis=0), atol=1e-9)
