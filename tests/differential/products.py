"""Seeded random models on products of spaces, each for replijax and again in plain NumPy.

The NumPy form has coordinates of its own: one array a block, which holds logarithms unless the
block may be negative or reaches its bound in a finite time.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import replijax as rx

LOW, HIGH = -2.0, 5.0  # neither is 0, so that both need more digits than a float has
UNITS = [1e-6, 3e-4, 1, 1, 70, 1e9]


class Case(NamedTuple):
    population: object
    start: dict
    is_flow: bool
    first: list  # the start, in the reference's coordinates
    move: Callable  # from those to their rates, or to the next ones
    values: Callable  # from those to the state, as one row in natural units
    plain: Callable  # the velocity or the step on such a row, without any logarithm
    units: np.ndarray  # by which a row of replijax's is divided to give such a row
    widths: list  # of each block in a row


def softmax(logs):
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def mutation_in_logs(logs, nu):
    if not nu:
        return 0
    ratios = np.exp(np.minimum(logs[None] - logs[:, None], 300))
    return nu * ((ratios.sum(axis=1) - 1) / (len(logs) - 1) - 1)


def mutated(shares, nu):
    return (1 - nu) * shares + nu * (shares.sum() - shares) / (len(shares) - 1)


def against_others(array, shares, own):
    others = functools.reduce(np.multiply.outer, shares[:own] + shares[own + 1 :])
    return np.moveaxis(array, own, 0).reshape(len(shares[own]), -1) @ others.ravel()


def roles(kind, shape, random):
    """A `NormalForm`, which is made to cycle now and then."""
    names = list("abc"[: len(shape)])
    arrays = random.normal(size=(len(shape), *shape))
    if random.random() < 0.4:
        arrays[1] = 0.3 * arrays[1] - arrays[0]
    beta = random.choice([0.3, 1, 1, 3, 30 if kind is rx.Replicator else 8], len(shape))
    nu = random.choice([0, 0, 1e-6, 1e-3, 0.05]) * random.choice([1, 0.2], len(shape))
    start = [random.dirichlet([1] * n) for n in shape]
    settings = {"beta": dict(zip(names, beta, strict=True))}
    if kind in (rx.Replicator, rx.ContinuousReplicator):
        settings["nu"] = dict(zip(names, nu, strict=True))
    population = kind(rx.games.NormalForm(dict(zip(names, arrays, strict=True))), **settings)

    def of_role(shares, own):
        x = shares[own]
        if kind is rx.Replicator:
            births = x * against_others(np.exp(beta[own] * arrays[own]), shares, own)
            return mutated(births / births.sum(), nu[own])
        f = beta[own] * against_others(arrays[own], shares, own)
        if kind is rx.ContinuousReplicator:
            return x * (f - x @ f) + mutated(x, nu[own]) - x
        if kind is rx.Logit:
            return softmax(f) - x
        if kind is rx.Smith:
            gains = np.maximum(f[None] - f[:, None], 0)
            return x @ gains - x * gains.sum(axis=1)
        excess = np.maximum(f - x @ f, 0)
        return excess - x * excess.sum()

    def plain(row):
        shares = np.split(row, np.cumsum(shape)[:-1])
        return np.concatenate([of_role(shares, own) for own in range(len(shape))])

    def in_logs(logs):
        shares = [softmax(it) for it in logs]
        moves = []
        for own, x in enumerate(shares):
            if kind is rx.ContinuousReplicator:
                f = beta[own] * against_others(arrays[own], shares, own)
                moves.append(f - x @ f + mutation_in_logs(logs[own], nu[own]))
                continue
            others = functools.reduce(np.add.outer, logs[:own] + logs[own + 1 :]).ravel()
            exponents = beta[own] * np.moveaxis(arrays[own], own, 0).reshape(len(x), -1)
            births = logs[own] + np.logaddexp.reduce(exponents + others, axis=1)
            births -= np.logaddexp.reduce(births)
            moves.append(np.log(mutated(np.exp(births), nu[own])) if nu[own] else births)
        return moves

    def values(blocks):
        return np.concatenate([softmax(it) if has_logs else it for it in blocks], axis=-1)

    has_logs = "nu" in settings
    first = [np.log(it) for it in start] if has_logs else start
    move = in_logs if has_logs else lambda shares: [of_role(shares, k) for k in range(len(shape))]
    by_name = dict(zip(names, start, strict=True))
    is_flow = kind is not rx.Replicator
    return Case(population, by_name, is_flow, first, move, values, plain, 1, list(shape))


@dataclass(frozen=True, eq=False)
class Feedback(rx.FlowPopulation):
    """Three strategies, whose payoffs lie between two matrices as a resource rises and falls."""

    poor: np.ndarray
    rich: np.ndarray
    effects: np.ndarray
    nu: float
    space = rx.Space(users=rx.Simplex("a", "b", "c"), level=rx.Interval(LOW, HIGH))

    def velocity(self, state):
        x = state["users"]
        level = state["level"]
        f = ((HIGH - level) * self.poor + (level - LOW) * self.rich) @ x / (HIGH - LOW)
        return {
            "users": x * (f - x @ f) + self.nu * ((1 - x) / 2 - x),
            "level": (level - LOW) * (HIGH - level) / (HIGH - LOW) * (self.effects @ x),
        }


def feedback(random):
    poor, rich = random.normal(size=(2, 3, 3))
    effects = random.normal(size=3)
    if random.random() < 0.6:  # those who enrich the resource do better where it is poor
        poor += effects[:, None]
        rich -= effects[:, None]
    nu = random.choice([0, 0, 1e-6, 1e-3, 0.03])
    users = random.dirichlet([1, 1, 1])
    n = random.random()

    def plain(row):
        x = row[:3]
        n = (row[3] - LOW) / (HIGH - LOW)
        f = ((1 - n) * poor + n * rich) @ x
        change = x * (f - x @ f) + mutated(x, nu) - x
        return np.append(change, (HIGH - LOW) * n * (1 - n) * (effects @ x))

    def move(logs):
        x = softmax(logs[0])
        n, room = softmax(logs[1])
        f = (room * poor + n * rich) @ x
        return [f - x @ f + mutation_in_logs(logs[0], nu), np.array([room, -n]) * (effects @ x)]

    def values(logs):
        level = LOW + (HIGH - LOW) * softmax(logs[1])[..., :1]
        return np.concatenate([softmax(logs[0]), level], axis=-1)

    start = {"users": users, "level": LOW + (HIGH - LOW) * n}
    first = [np.log(users), np.log([n, 1 - n])]
    return Case(
        Feedback(poor, rich, effects, nu), start, True, first, move, values, plain, 1, [3, 1]
    )


def ecology_growth(numbers, share, prey, predators):
    """Of the log-odds of a defence, and of the logarithms of two densities."""
    cost, benefit, crowding, attack, handling, death = numbers
    eaten = attack * (1 - 0.6 * share) / (1 + handling * prey)
    return [
        benefit * predators / (1 + predators) - cost,
        1 - 0.3 * share - crowding * prey - eaten * predators,
        eaten * prey - death,
    ]


@dataclass(frozen=True, eq=False)
class Ecology(rx.FlowPopulation):
    """Prey that may defend themselves, and their predators, each counted in a unit of its own."""

    numbers: np.ndarray
    units: np.ndarray
    nu: float
    space = rx.Space(
        defence=rx.Simplex("on", "off"),
        prey=rx.Interval(0, math.inf),
        predators=rx.Interval(0, math.inf),
    )

    def growth(self, state):
        densities = state["prey"] / self.units[0], state["predators"] / self.units[1]
        return ecology_growth(self.numbers, state["defence"][0], *densities)

    def velocity(self, state):
        on, off = state["defence"]
        odds, prey, predators = self.growth(state)
        change = on * off * odds + self.nu * (off - on)
        return {
            "defence": jnp.array([change, -change]),
            "prey": state["prey"] * prey,
            "predators": state["predators"] * predators,
        }


@dataclass(frozen=True, eq=False)
class SeasonalEcology(Ecology):
    def step(self, state):
        odds, prey, predators = map(jnp.exp, self.growth(state))
        births = state["defence"] * jnp.array([odds, 1])
        births /= births.sum()
        return {
            "defence": (1 - self.nu) * births + self.nu * births[::-1],
            "prey": state["prey"] * prey,
            "predators": state["predators"] * predators,
        }


def ecology(is_flow, random):
    numbers = random.uniform([0.1, 0, 0.15, 0.5, 0.5, 0.2], [1, 2, 1, 2, 2, 1])
    if random.random() < 0.1:
        numbers[2] = 0  # nothing but the predators holds the prey down
    units = random.choice(UNITS, 2)
    nu = random.choice([0, 1e-3, 0.03])
    defence = random.dirichlet([1, 1])
    densities = random.lognormal(0, 0.5, 2)

    def plain(row):
        odds, *growth = ecology_growth(numbers, row[0], *row[2:])
        if is_flow:
            change = row[0] * row[1] * odds + nu * (row[1] - row[0])
            return np.array([change, -change, *(row[2:] * growth)])
        births = row[:2] * [np.exp(odds), 1]
        return np.append(mutated(births / births.sum(), nu), row[2:] * np.exp(growth))

    def move(logs):
        x = softmax(logs[0])
        odds, *growth = ecology_growth(numbers, x[0], *np.exp(np.minimum(logs[1], 100)))
        if is_flow:
            return [
                odds * np.array([x[1], -x[0]]) + mutation_in_logs(logs[0], nu),
                np.array(growth),
            ]
        births = logs[0] + [odds, 0]
        births -= np.logaddexp.reduce(births)
        return [np.log(mutated(np.exp(births), nu)) if nu else births, logs[1] + growth]

    def values(logs):
        return np.concatenate([softmax(logs[0]), np.exp(np.minimum(logs[1], 100))], axis=-1)

    population = (Ecology if is_flow else SeasonalEcology)(numbers, units, nu)
    start = dict(zip(Ecology.space, [defence, *(densities * units)], strict=True))
    first = [np.log(defence), np.log(densities)]
    return Case(population, start, is_flow, first, move, values, plain, [1, 1, *units], [2, 1, 1])


@dataclass(frozen=True, eq=False)
class Market(rx.FlowPopulation):
    """Buying or waiting, and a price on the whole line that follows the demand."""

    numbers: np.ndarray
    unit: float
    space = rx.Space(traders=rx.Simplex("buy", "wait"), price=rx.Interval(-math.inf, math.inf))

    def velocity(self, state):
        worth, herding, speed, supply, decay = self.numbers
        buy, wait = state["traders"]
        price = state["price"] / self.unit
        change = buy * wait * (worth + herding * buy - jnp.tanh(price) * 2) + 0.02 * (wait - buy)
        return {
            "traders": jnp.array([change, -change]),
            "price": self.unit * (speed * (buy - supply) - decay * price),
        }


def market(random):
    numbers = random.uniform([-2, -1, 0.3, 0, 0], [2, 3, 3, 1, 0.3])
    numbers[4] *= random.random() < 0.8  # without decay, the price may run off to either side
    worth, herding, speed, supply, decay = numbers
    unit = random.choice(UNITS)
    first = [random.dirichlet([1, 1]), random.normal(size=1)]

    def plain(row):
        buy, wait, price = row
        change = buy * wait * (worth + herding * buy - np.tanh(price) * 2) + 0.02 * (wait - buy)
        return np.array([change, -change, speed * (buy - supply) - decay * price])

    def move(blocks):
        return np.split(plain(np.concatenate(blocks)), [2])

    start = {"traders": first[0], "price": first[1][0] * unit}
    values = functools.partial(np.concatenate, axis=-1)
    return Case(
        Market(numbers, unit), start, True, first, move, values, plain, [1, 1, unit], [2, 1]
    )


# Each is compiled apart.
FAMILIES = {
    "two roles, flow": functools.partial(roles, rx.ContinuousReplicator, (2, 3)),
    "three roles, flow": functools.partial(roles, rx.ContinuousReplicator, (2, 2, 2)),
    "two roles, map": functools.partial(roles, rx.Replicator, (3, 3)),
    "three roles, map": functools.partial(roles, rx.Replicator, (2, 3, 2)),
    "logit": functools.partial(roles, rx.Logit, (2, 2, 2)),
    "Smith": functools.partial(roles, rx.Smith, (2, 3)),
    "Brown-von Neumann-Nash": functools.partial(roles, rx.BrownVonNeumannNash, (2, 2)),
    "a bounded resource": feedback,
    "two densities, flow": functools.partial(ecology, True),
    "two densities, map": functools.partial(ecology, False),
    "a price on the line": market,
}


def random_case(family, seed):
    return FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed]))
