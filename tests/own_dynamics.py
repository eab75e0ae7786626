"""Dynamics as a user would write them, with only the methods that the bases ask for."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

import replijax as rx


@dataclass(frozen=True)
class Logit(rx.MapPopulation):
    game: rx.Game
    beta: float = 1.0

    def step(self, frequencies):
        return jax.nn.softmax(self.beta * self.game.expected_payoffs(frequencies))


@dataclass(frozen=True)
class Exponential(rx.MapPopulation):
    """The discrete replicator on the exponential of the mean payoff. It has no parameter."""

    game: rx.Game

    def step(self, frequencies):
        weights = frequencies * jnp.exp(self.game.expected_payoffs(frequencies))
        return weights / weights.sum()


@dataclass(frozen=True)
class Smith(rx.FlowPopulation):
    game: rx.Game

    def velocity(self, x):
        payoffs = self.game.expected_payoffs(x)
        gain = jnp.maximum(payoffs[None] - payoffs[:, None], 0)
        return x @ gain - x * gain.sum(axis=1)


@dataclass(frozen=True)
class LogitFlow(rx.FlowPopulation):
    game: rx.Game
    beta: float = 1.0
    dt: float = 0.5

    def velocity(self, x):
        return jax.nn.softmax(self.beta * self.game.expected_payoffs(x)) - x


@dataclass(frozen=True)
class Imitation(rx.FlowPopulation):
    """The replicator equation, written afresh."""

    game: rx.Game

    def velocity(self, x):
        payoffs = self.game.expected_payoffs(x)
        return x * (payoffs - x @ payoffs)


@dataclass(frozen=True)
class Sampled(rx.StochasticPopulation):
    """Logit choice by `size` individuals at once. The state is their counts."""

    game: rx.Game
    size: int = 40
    beta: float = 1.0

    def initial_state(self, key, start=None):
        n = len(self.strategies)
        shares = jnp.full(n, 1 / n) if start is None else start
        return jnp.round(self.size * shares).astype(int)

    def step(self, key, state):
        payoffs = self.game.expected_payoffs(self.frequencies(state))
        choices = jax.random.categorical(key, self.beta * payoffs, shape=(self.size,))
        return jnp.bincount(choices, length=len(state))

    def frequencies(self, state):
        return state / self.size


@dataclass(frozen=True)
class Learners(rx.StochasticPopulation):
    """One learner with a memory, so the state is a dict. It has neither `nu` nor `beta`."""

    game: rx.Game
    forgetting: float = 0.5

    def initial_state(self, key, start=None):
        n = len(self.strategies)
        return {"mix": jnp.full(n, 1 / n) if start is None else start, "age": 0}

    def step(self, key, state):
        chances = jax.nn.softmax(self.game.expected_payoffs(state["mix"]))
        choice = jax.nn.one_hot(jax.random.choice(key, len(chances), p=chances), len(chances))
        mix = state["mix"] + self.forgetting * (choice - state["mix"])
        return {"mix": mix, "age": state["age"] + 1}

    def frequencies(self, state):
        return state["mix"]
