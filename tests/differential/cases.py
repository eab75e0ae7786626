"""Seeded random games, each as a replijax population and as a literal table for the references."""

import itertools
import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

import replijax as rx

# (how the game is given, strategies, group size). Each is compiled apart.
SHAPES = [
    ("matrix", 3, 2),
    ("matrix", 4, 2),
    ("matrix", 6, 2),
    ("table", 3, 4),
    ("table", 5, 3),
    ("function", 2, 7),
    ("function", 4, 3),
]
BETAS = [1e-3, 0.03, 1, 1, 3, 30, 300, 1000, 1e5]
MUTATIONS = [0, 0, 0, 0, 1e-30, 1e-8, 1e-3, 0.05]


@dataclass(frozen=True, eq=False)
class Thresholds(rx.Game):
    """A user's own game: each strategy earns for every other that reaches two players."""

    weights: np.ndarray
    group_size: int
    strategies: tuple

    def payoffs(self, counts):
        return (self.weights * jnp.where(counts >= 2, 1.0, 0.0)[None]).sum(axis=1)


def compositions(size, n):
    every = itertools.product(range(size, -1, -1), repeat=n)
    return np.array([counts for counts in every if sum(counts) == size])


@dataclass(frozen=True, eq=False)
class Case:
    kind: str
    group_size: int
    flow: bool
    numbers: np.ndarray  # a matrix, the weights, or a table with a column for each set of mates
    direction: np.ndarray  # a change of those that keeps twins alike
    beta: float
    nu: float
    start: np.ndarray
    flavour: str
    seed: int

    @property
    def n(self):
        return len(self.start)

    @property
    def mates(self):
        return compositions(self.group_size - 1, self.n)

    @property
    def ways(self):
        return np.array(
            [math.factorial(sum(it)) / math.prod(map(math.factorial, it)) for it in self.mates]
        )

    @property
    def table(self):
        """Entry (i, k): the payoff of an i beside the k-th set of mates."""
        if self.kind != "function":
            return self.numbers
        own = np.eye(self.n, dtype=int)
        return np.array([(self.mates + own[i] >= 2) @ self.numbers[i] for i in range(self.n)])

    @property
    def mutation(self):
        return np.where(np.eye(self.n), 1 - self.nu, self.nu / (self.n - 1))

    def pushed(self, amount):
        return replace(self, numbers=self.numbers + amount * self.direction)

    def population(self):
        names = tuple("abcdef"[: self.n])
        if self.kind == "matrix":
            game = rx.games.Matrix(self.numbers, names)
        elif self.kind == "function":
            game = Thresholds(self.numbers, self.group_size, names)
        else:
            groups = (
                compositions(self.group_size, self.n)[None] - np.eye(self.n, dtype=int)[:, None]
            )
            column = (groups[:, :, None] == self.mates).all(axis=-1).argmax(axis=-1)
            table = self.numbers[np.arange(self.n)[:, None], column]
            game = rx.games.Table(table, self.group_size, names)
        kind = rx.ContinuousReplicator if self.flow else rx.Replicator
        # A flow's step is as long as a map's, measured by how much selection happens in it.
        step = {"dt": 1 / max(self.beta, 1)} if self.flow else {}
        return kind(game, beta=self.beta, nu=self.nu, **step)


def random_case(shape, flow, seed):
    kind, n, group_size = shape
    random = np.random.default_rng([SHAPES.index(shape), flow, seed])
    mates = compositions(group_size - 1, n)
    size = (2, n, len(mates) if kind == "table" else n)
    flavour = random.choice(["real", "real", "ties", "twins" if n > 2 else "ties"])
    drawn = random.integers(0, 6, size) * 1.0 if flavour == "ties" else random.normal(size=size)
    if flavour == "twins" and kind == "table":
        merged = mates.copy()
        merged[:, 0], merged[:, 1] = mates[:, :2].sum(axis=1), 0
        drawn = drawn[..., (merged[:, None] == mates).all(axis=-1).argmax(axis=1)]
    elif flavour == "twins":
        # Who reaches two players differs between twins, so in that game it must not matter.
        drawn[..., :2] = drawn[..., :1] * (kind == "matrix")
    if flavour == "twins":
        drawn[:, 1] = drawn[:, 0]
    beta, nu, start = random.choice(BETAS), random.choice(MUTATIONS), random.dirichlet([1] * n)
    return Case(kind, group_size, flow, *drawn, float(beta), float(nu), start, str(flavour), seed)
