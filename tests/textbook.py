"""Textbook systems, written as a user's own dynamics on the simplex."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import replijax as rx


def blank(strategies):
    return rx.games.Matrix(np.zeros((strategies, strategies)))


def spread(x, unit):
    """Plain coordinates, which are 0 at the centre of the simplex."""
    return (x[:-1] - 1 / len(x)) / unit


def gathered(changes, unit):
    return unit * jnp.append(jnp.array(changes), -sum(changes))


@dataclass(frozen=True)
class Logistic(rx.MapPopulation):
    game: rx.Game = blank(2)
    r: float = 3.0

    def step(self, x):
        first = self.r * x[0] * x[1]
        return jnp.array([first, 1 - first])


@dataclass(frozen=True)
class Henon(rx.MapPopulation):
    game: rx.Game = blank(3)
    a: float = 0.1
    b: float = 0.3

    def step(self, x):
        u, v = spread(x, 0.05)
        return 1 / 3 + gathered([1 - self.a * u**2 + self.b * v, u], 0.05)


@dataclass(frozen=True)
class Cubic(rx.MapPopulation):
    """The normal form of a flip at mu = 0, which is supercritical for a positive `cube`."""

    game: rx.Game = blank(2)
    mu: float = -0.1
    cube: float = 1.0

    def step(self, x):
        [u] = spread(x, 0.5)
        return 0.5 + gathered([-(1 + self.mu) * u + self.cube * u**3], 0.5)


@dataclass(frozen=True)
class Bautin(rx.FlowPopulation):
    """With s the squared radius, that grows at mu + a s - s**2 and the angle at omega + s."""

    game: rx.Game = blank(3)
    mu: float = 0.1
    a: float = -1.0
    omega: float = 2.0

    def turning(self, u, v):
        s = u**2 + v**2
        growth, speed = self.mu + self.a * s - s**2, self.omega + s
        return [growth * u - speed * v, speed * u + growth * v]

    def velocity(self, x):
        return gathered(self.turning(*spread(x, 0.1)), 0.1)


@dataclass(frozen=True)
class TwoRings(Bautin):
    """A second focus beside it, which the first's cycle makes unstable once s > 0.3."""

    game: rx.Game = blank(5)

    def velocity(self, x):
        u, v, p, q = spread(x, 0.05)
        growth = u**2 + v**2 - 0.3 - p**2 - q**2
        return gathered([*self.turning(u, v), growth * p - 0.7 * q, 0.7 * p + growth * q], 0.05)


@dataclass(frozen=True)
class Takens(rx.FlowPopulation):
    """Folds lie on 4 p = q**2, and Hopf points on p = 0 for q < 0."""

    game: rx.Game = blank(3)
    p: float = -0.05
    q: float = -0.5

    def velocity(self, x):
        u, v = spread(x, 0.1)
        return gathered([v, self.p + self.q * u + u**2 - u * v], 0.1)


def roessler(u, v, w, c):
    return [-v - w, u + 0.2 * v, 0.2 + w * (u - c)]


@dataclass(frozen=True)
class Roessler(rx.FlowPopulation):
    game: rx.Game = blank(4)
    c: float = 2.5

    def velocity(self, x):
        return gathered(roessler(*spread(x, 0.01), self.c), 0.01)


@dataclass(frozen=True)
class Isola(rx.FlowPopulation):
    """A ring of fixed points between p = -1 and p = 1, which touches no other branch."""

    game: rx.Game = blank(2)
    p: float = 0.0

    def velocity(self, x):
        [u] = spread(x, 0.2)
        return gathered([x[0] * x[1] * (1 - u**2 - self.p**2)], 1)
