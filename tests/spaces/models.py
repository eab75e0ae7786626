"""Maps and flows with a space, as a user writes them."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import replijax as rx

HALF_LINE = rx.Interval(0, math.inf)
LINE = rx.Interval(-math.inf, math.inf)
RICH = np.array([[3, 0], [5, 1]])
START = {"users": [0.3, 0.7], "resource": 0.7}


@dataclass(frozen=True)
class Commons(rx.FlowPopulation):
    """The game-environment feedback of Weitz and others."""

    reward: float = 1.5
    nu: float = 0.0
    space = rx.Space(users=rx.Simplex("C", "D"), resource=rx.Interval(0, 1))

    def velocity(self, state):
        x = state["users"]
        n = state["resource"]
        payoffs = ((1 - n) * jnp.array([[self.reward, 1.5], [1, 1]]) + n * RICH) @ x
        change = x[0] * x[1] * (payoffs[0] - payoffs[1]) / 0.5 + self.nu * (x[1] - x[0])
        return {"users": jnp.array([change, -change]), "resource": n * (1 - n) * (2 * x[0] - x[1])}


@dataclass(frozen=True)
class Prey(rx.FlowPopulation):
    """Rosenzweig and MacArthur's model, with each density counted in a unit of its own."""

    K: float = 2.0
    prey_unit: float = 1.0
    predator_unit: float = 1.0
    space = rx.Space(prey=HALF_LINE, predators=HALF_LINE)

    def velocity(self, state):
        n = state["prey"] / self.prey_unit
        p = state["predators"] / self.predator_unit
        return {
            "prey": state["prey"] * (1 - n / self.K - p / (1 + n)),
            "predators": state["predators"] * (n / (1 + n) - 0.5),
        }


@dataclass(frozen=True)
class Seasons(rx.MapPopulation):
    """One block of each kind, none of which acts on another.

    The share, the level and the debt relax to 0.25, 0.6 and -2 by the factors 0.5, 0.8 and 0.4. The
    density follows Ricker's map, with the capacity 3. The price is multiplied by `inflation` as it
    nears -7.
    """

    growth: float = 1.5
    inflation: float = 0.6
    space = rx.Space(
        users=rx.Simplex("C", "D"),
        level=rx.Interval(-1, 2),
        density=HALF_LINE,
        debt=rx.Interval(-math.inf, 1),
        price=LINE,
    )

    def step(self, state):
        x = 0.25 + 0.5 * (state["users"][0] - 0.25)
        return {
            "users": jnp.array([x, 1 - x]),
            "level": 0.6 + 0.8 * (state["level"] - 0.6),
            "density": state["density"] * jnp.exp(self.growth * (1 - state["density"] / 3)),
            "debt": -2 + 0.4 * (state["debt"] + 2),
            "price": -7 + self.inflation * (state["price"] + 7),
        }


AT_REST = [0.25, 0.75, 0.6, 3, -2, -7]  # of `Seasons`


def row_of(state, space):
    """A state, or one cell of a result, as a flat list."""
    return np.hstack([np.ravel(state[name]) for name in space])
