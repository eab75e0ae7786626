"""Flows and maps on several blocks. The game only lends them the names of their entries."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import replijax as rx
from replijax.spaces.flat import FlatSpace

SPACE = FlatSpace(
    users=Simplex("C", "D"), resource=Simplex("rich", "poor"), monitors=HalfLine("density")
)
NAMES = rx.games.Matrix(np.zeros((5, 5)), strategies=SPACE.entries)
RICH = np.array([[3, 0], [5, 1]])
START = [0.3, 0.7, 0.6, 0.4, 1.0]


def commons_velocity(state, reward, nu, xp=np):
    """The game-environment feedback of Weitz and others, with a density that it drives.

    The density grows logistically towards 9 times the share of C, and acts on nothing else.
    """
    x, d, n, poor, density = state
    poor_payoffs = xp.array([[reward, 1.5], [1, 1]])
    payoffs = (poor * poor_payoffs + n * RICH) @ xp.array([x, d])
    users = x * d * (payoffs[0] - payoffs[1]) / 0.5 + nu * (d - x)
    resource = n * poor * (2 * x - d)
    return xp.array([users, -users, resource, -resource, density * (9 * x - density) / 3])


@dataclass(frozen=True)
class Commons(rx.FlowPopulation):
    game: rx.Game = NAMES
    reward: float = 1.5
    nu: float = 0.0

    _space = SPACE

    def velocity(self, state):
        return commons_velocity(state, self.reward, self.nu, jnp)


@dataclass(frozen=True)
class Seasons(rx.MapPopulation):
    """Two shares that relax to 0.25 and 0.6 by the factors 0.5 and 0.8, beside Ricker's map."""

    game: rx.Game = NAMES
    growth: float = 1.5

    _space = SPACE

    def step(self, state):
        x = 0.25 + 0.5 * (state[0] - 0.25)
        n = 0.6 + 0.8 * (state[2] - 0.6)
        density = state[4] * jnp.exp(self.growth * (1 - state[4] / (12 * state[0])))
        return jnp.array([x, 1 - x, n, 1 - n, density])
