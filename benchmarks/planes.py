"""Planes of parameters in which the dynamics oscillate, each with its rival in C and in SciPy."""

import ctypes
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import harness
import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import softmax

import replijax as rx

MATES = np.array([(c, d, 4 - c - d) for c in range(4, -1, -1) for d in range(4 - c, -1, -1)])
SEATINGS = np.array([24 / math.prod(map(math.factorial, mates)) for mates in MATES])
LOPSIDED = np.array([[0, -2, 1], [1, 0, -1.5], [-2.5, 1.2, 0]])
CYCLIC = np.array([[0, -2.5, 1], [1, 0, -2.5], [-2.5, 1, 0]])
# Skyrms (1992), "Chaos in game dynamics".
CHAOTIC = np.array([[0, -12, 0, 22], [20, 0, 0, -10], [-21, -4, 0, 35], [10, -2, 2, 0]]) / 10


@dataclass(frozen=True)
class LogitFlow(rx.FlowPopulation):
    game: rx.Game
    sharpness: float = 1.0

    def velocity(self, x):
        return jax.nn.softmax(self.sharpness * self.game.expected_payoffs(x)) - x


@dataclass(frozen=True)
class LogitMap(rx.MapPopulation):
    game: rx.Game
    sharpness: float = 1.0

    def step(self, x):
        return 0.8 * x + 0.2 * jax.nn.softmax(self.sharpness * self.game.expected_payoffs(x))


def optional_payoffs(r, sigma):
    """Those of the optional public goods game, beside each composition of the mates."""
    c, d, _ = MATES.T
    rows = [r * (c + 1) / (c + d + 1) - 1, r * c / (c + d + 1), np.full(len(c), sigma)]
    return np.where(c + d > 0, rows, sigma)


def with_entry(matrix, index, value):
    changed = matrix.copy()
    changed[index] = value
    return changed


def mutating(fitness, nu, x):
    return x * (fitness - x @ fitness / x.sum() - nu) + nu / (len(x) - 1) * (x.sum() - x)


def groups_map(table, nu, x):
    births = x * (table @ (x**MATES).prod(axis=1))
    return nu / 2 + (1 - 1.5 * nu) * births / births.sum()


# Each model of `oscillations.c`, in NumPy.
MODELS = {
    "groups_flow": lambda table, nu, x: mutating(table @ (x**MATES).prod(axis=1), nu, x),
    "groups_map": groups_map,
    "three_flow": lambda matrix, nu, x: mutating(matrix @ x, nu, x),
    "four_flow": lambda matrix, nu, x: mutating(matrix @ x, nu, x),
    "logit_flow": lambda matrix, sharpness, x: softmax(sharpness * matrix @ x) - x,
    "logit_map": lambda matrix, sharpness, x: 0.8 * x + 0.2 * softmax(sharpness * matrix @ x),
}


class Plane(NamedTuple):
    population: rx.MapPopulation | rx.FlowPopulation
    spans: dict
    model: str
    numbers: Callable  # of a cell's two values: the model's payoffs, and its one other number
    duration: float  # for which the rivals run
    start: tuple = (0.5, 0.3, 0.2)

    def grid(self, side):
        return {name: np.linspace(*span, side) for name, span in self.spans.items()}

    def cells(self, side):
        first, second = self.grid(side).values()
        return [self.numbers(a, b) for a in first for b in second]

    def sweep(self, side, threads=1):
        grid = self.grid(side)
        return rx.sweep(self.population, grid, start=self.start, threads=threads, progress=False)

    def in_c(self, side):
        """A function that gives the means. Building the tables is not counted against it."""
        numbers = np.array([np.append(*cell) for cell in self.cells(side)])
        program = getattr(harness.c_library("oscillations.c"), f"{self.model}_plane")

        def means():
            states = np.tile(self.start, (len(numbers), 1))
            program(len(numbers), numbers.ctypes, ctypes.c_double(self.duration), states.ctypes)
            return states.reshape(side, side, -1)

        return means

    def in_scipy(self):
        """Only the orbit of the middle cell, with no mean. A map is a plain loop."""
        model = functools.partial(MODELS[self.model], *self.cells(3)[4])
        x = np.array(self.start)
        if self.model.endswith("flow"):
            solve_ivp(lambda _, x: model(x), (0, self.duration), x, rtol=1e-7, atol=1e-100)
        else:
            for _ in range(int(self.duration)):
                x = model(x)


OPTIONAL = rx.games.OptionalPublicGoods()
OPTIONAL_SPANS = {"r": (1.2, 4.8), "sigma": (0.1, 1.5)}
LOGIT_SPANS = {"sharpness": (1, 12), "matrix[0,1]": (-3, -2)}
PLANES = {
    "optional public goods, flow": Plane(
        rx.ContinuousReplicator(OPTIONAL, nu=1e-3),
        OPTIONAL_SPANS,
        "groups_flow",
        lambda r, sigma: (SEATINGS * optional_payoffs(r, sigma), 1e-3),
        4000,
    ),
    "optional public goods, map": Plane(
        rx.Replicator(OPTIONAL, nu=1e-3),
        OPTIONAL_SPANS,
        "groups_map",
        lambda r, sigma: (SEATINGS * np.exp(optional_payoffs(r, sigma)), 1e-3),
        8000,
    ),
    "lopsided rock-paper-scissors, flow": Plane(
        rx.ContinuousReplicator(rx.games.Matrix(LOPSIDED)),
        {"matrix[0,1]": (-3, -1), "nu": (0.002, 0.1)},
        "three_flow",
        lambda entry, nu: (with_entry(LOPSIDED, (0, 1), entry), nu),
        4000,
    ),
    "a user's logit flow": Plane(
        LogitFlow(rx.games.Matrix(CYCLIC)),
        LOGIT_SPANS,
        "logit_flow",
        lambda sharpness, entry: (with_entry(CYCLIC, (0, 1), entry), sharpness),
        1000,
    ),
    "a user's logit map": Plane(
        LogitMap(rx.games.Matrix(CYCLIC)),
        LOGIT_SPANS,
        "logit_map",
        lambda sharpness, entry: (with_entry(CYCLIC, (0, 1), entry), sharpness),
        8000,
    ),
    "chaos, flow": Plane(
        rx.ContinuousReplicator(rx.games.Matrix(CHAOTIC)),
        {"matrix[2,3]": (3.4, 3.6), "nu": (1e-7, 1e-5)},
        "four_flow",
        lambda entry, nu: (with_entry(CHAOTIC, (2, 3), entry), nu),
        8000,
        (0.3, 0.2, 0.25, 0.25),
    ),
    "optional public goods without mutation, flow": Plane(
        rx.ContinuousReplicator(OPTIONAL),
        {"r": (2.6, 4.8), "sigma": (0.1, 1.5)},
        "groups_flow",
        lambda r, sigma: (SEATINGS * optional_payoffs(r, sigma), 0),
        4000,
    ),
}
