"""Games on graphs, written out literally from their definitions, with NumPy and plain loops."""

import itertools
from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    weights: np.ndarray  # the graph's matrix
    earn: object  # earn(own, others), the payoff in one group, with strategies as numbers
    n: int = 2
    rule: str = "proportional"
    schedule: str = "synchronous"
    interaction: str = "groups"
    accounting: str = "sum"
    self_interaction: bool = False
    nu: float = 0.0
    beta: float = 1.0

    def near(self, node):
        return np.flatnonzero(self.weights[node]).tolist()

    def games(self, node):
        if self.interaction == "groups":
            return len(self.near(node)) + 1
        return self.weights[node].sum() + self.self_interaction

    def payoffs(self, state):
        totals = np.zeros(len(state))
        for i, own in enumerate(state):
            if self.interaction == "pairs":
                totals[i] = sum(
                    self.weights[i, j] * self.earn(own, [state[j]]) for j in self.near(i)
                )
                totals[i] += self.earn(own, [own]) if self.self_interaction else 0
            else:
                for centre in [i, *self.near(i)]:
                    members = [centre, *self.near(centre)]
                    totals[i] += self.earn(own, [state[j] for j in members if j != i])
            totals[i] /= self.games(i) if self.accounting == "mean" else 1
        return totals

    def payoff_range(self, i, j):
        sizes = {1} if self.interaction == "pairs" else set(np.count_nonzero(self.weights, axis=1))
        pairs = itertools.product(range(self.n), range(self.n), sizes)
        one = np.ptp([self.earn(own, [other] * size) for own, other, size in pairs])
        return one * (1 if self.accounting == "mean" else max(self.games(i), self.games(j)))

    def copied(self, state, payoffs, i):
        """The chance of each strategy being the one that node i copies."""
        near = self.near(i)
        w = self.weights[i]
        odds = np.zeros(self.n)
        if self.rule in ("proportional", "death_birth"):
            pool = [(j, w[j]) for j in near] + [(i, 1)] * (self.rule == "proportional")
            top = max(payoffs[j] for j, _ in pool)
            for j, weight in pool:
                odds[state[j]] += weight * np.exp(self.beta * (payoffs[j] - top))
        elif self.rule == "best":
            rounded = payoffs.round(9)
            top = rounded[near].max()
            for j in [i] if rounded[i] >= top else [j for j in near if rounded[j] == top]:
                odds[state[j]] += 1
        else:
            assert self.rule in ("fermi", "linear"), f"teach the oracle the rule {self.rule}"
            for j in near:
                lead = payoffs[j] - payoffs[i]
                if self.rule == "fermi":
                    yes, no = np.exp(-np.logaddexp(0, [-self.beta * lead, self.beta * lead]))
                else:
                    yes = np.clip(round(lead, 12) / self.payoff_range(i, j), 0, 1)
                    no = 1 - yes
                odds[state[j]] += w[j] * yes
                odds[state[i]] += w[j] * no
        return odds / odds.sum()

    def mutation(self):
        return np.where(np.eye(self.n), 1 - self.nu, self.nu / (self.n - 1))

    def children(self, state):
        """Entry (i, s): the chance that node i plays s after its own update."""
        payoffs = self.payoffs(state)
        return (
            np.array([self.copied(state, payoffs, i) for i in range(len(state))]) @ self.mutation()
        )

    def replacements(self, state):
        """Entry (i, s): the chance that one sequential update is of node i, which then plays s."""
        if self.rule != "birth_death":
            return self.children(state) / len(state)
        payoffs = self.payoffs(state)
        chances = np.zeros((len(state), self.n))
        fitness = np.exp(self.beta * (payoffs - payoffs.max()))
        for parent, share in enumerate(fitness / fitness.sum()):
            for i in self.near(parent):
                chances[i, state[parent]] += (
                    share * self.weights[parent, i] / self.weights[parent].sum()
                )
        return chances @ self.mutation()

    def states(self):
        return np.array(list(itertools.product(range(self.n), repeat=len(self.weights))))

    def number(self, states):
        return np.asarray(states) @ self.n ** np.arange(len(self.weights))[::-1]

    def update_matrix(self):
        """The chain of one synchronous step, or of one sequential update."""
        states = self.states()
        chain = np.zeros((len(states), len(states)))
        for row, state in zip(chain, states, strict=True):
            if self.schedule == "synchronous":
                row[:] = self.children(state)[np.arange(len(state)), states].prod(axis=1)
                continue
            for (i, strategy), chance in np.ndenumerate(self.replacements(state)):
                row[self.number(np.where(np.arange(len(state)) == i, strategy, state))] += chance
        return chain

    def law(self, start, steps):
        """The chance of each state after some steps."""
        updates = steps * (1 if self.schedule == "synchronous" else len(start))
        return np.linalg.matrix_power(self.update_matrix(), updates)[self.number(start)]

    def fixation(self):
        """For two strategies: the chance that one 1 takes over, and its mean updates if it does."""
        chain = self.update_matrix()
        alone = 2 ** np.arange(len(self.weights)) - 1  # among the states without the two ends
        inner = np.eye(len(chain) - 2) - chain[1:-1, 1:-1]
        chances = np.linalg.solve(inner, chain[1:-1, -1])
        updates = np.linalg.solve(inner, chances)[alone].sum() / chances[alone].sum()
        return chances[alone].mean(), updates


def from_matrix(matrix):
    return lambda own, others: np.mean([matrix[own][other] for other in others])


def public_goods(r):
    return lambda own, others: r * [own, *others].count(0) / (len(others) + 1) - (own == 0)


def torus(side, offsets):
    """The matrix of a periodic lattice."""
    shape = (side,) * len(offsets[0])
    weights = np.zeros((side ** len(shape),) * 2)
    for number, site in enumerate(np.ndindex(shape)):
        for offset in offsets:
            weights[number, np.ravel_multi_index(np.add(site, offset) % side, shape)] = 1
    return np.maximum(weights, weights.T)


def critical_ratio(weights):
    """From the meeting times of all pairs, solved as one linear system."""
    size = len(weights)
    walk = weights / weights.sum(axis=1, keepdims=True)
    apart = ~np.eye(size, dtype=bool).ravel()
    eye = np.eye(size)
    system = np.eye(size**2) - (np.kron(walk, eye) + np.kron(eye, walk)) / 2
    times = np.zeros(size**2)
    times[apart] = np.linalg.solve(system[apart][:, apart], np.ones(apart.sum()))
    shares = weights.sum(axis=1, keepdims=True) / weights.sum()
    t1, t2, t3 = ((shares * np.linalg.matrix_power(walk, k)).ravel() @ times for k in (1, 2, 3))
    return t2 / (t3 - t1)
