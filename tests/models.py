"""Models that several test files use."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import replijax as rx


def mixed(**parameters):
    return rx.Replicator(rx.games.PunishingInstitutions()).replace(**parameters)


def central_difference(function, at, width=1e-6):
    return (np.asarray(function(at + width)) - np.asarray(function(at - width))) / (2 * width)


@dataclass(frozen=True)
class Snowdrift(rx.Game):
    """As a user would write it: the entry of an absent cooperator divides by zero."""

    b: float = 3.0
    c: float = 2.0
    group_size: int = 2
    strategies = ("shovel", "wait")

    def payoffs(self, counts):
        return jnp.array([self.b - self.c / counts[0], jnp.where(counts[0] > 0, self.b, 0.0)])


@dataclass(frozen=True)
class Shifted(rx.games.PunishingInstitutions):
    offset: float = 0.0

    def payoffs(self, counts):
        return [payoff + self.offset for payoff in super().payoffs(counts)]


@dataclass(frozen=True)
class Rooted(rx.Game):
    """Not finite for a negative parameter."""

    a: float = 1.0
    group_size: int = 2
    strategies = ("A", "B")

    def payoffs(self, counts):
        return [jnp.sqrt(self.a), 0.0]


@dataclass(frozen=True)
class RockPaperScissors(rx.Game):
    win: float = 1.0
    loss: float = 1.0
    group_size: int = 2
    strategies = ("R", "P", "S")

    def payoffs(self, counts):
        return self.win * jnp.roll(counts, 1) - self.loss * jnp.roll(counts, -1)


def matrix_map(payoffs, **parameters):
    return rx.Replicator(rx.games.Matrix(payoffs), **parameters)


def plain_matrix_step(payoffs, nu, state):
    """The map of a two-player game, in NumPy."""
    offspring = state * (np.exp(payoffs) @ state)
    share = offspring / offspring.sum()
    return (1 - nu) * share + nu * (1 - share) / (len(state) - 1)


def random_table(strategies, group_size):
    columns = math.comb(group_size + strategies - 1, group_size)
    return np.random.default_rng(columns).uniform(0, 1, (strategies, columns))
