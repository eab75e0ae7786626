"""Rules with a memory, written out literally with NumPy and plain loops.

Each follows the formulas of its docstring. `run` is given the very uniform numbers that
replijax draws, so the two must pass through the same states.
"""

import copy

import numpy as np
from scipy.special import expit


class Aspiration:
    def __init__(self, level, habit):
        self.level, self.habit = level, habit

    def first(self, model, strategy):
        return {"aspiration": self.level}

    def odds(self, model, sites, payoffs, memories, i):
        switches = expit(model.beta * (memories[i]["aspiration"] - payoffs[i]))
        return [1 - switches if s == sites[i] else switches / (model.n - 1) for s in range(model.n)]

    def remember(self, memory, strategy, payoff, choice):
        return {"aspiration": (1 - self.habit) * memory["aspiration"] + self.habit * payoff}


class Logit:
    def first(self, model, strategy):
        return {}

    def odds(self, model, sites, payoffs, memories, i):
        tried = [[*sites[:i], s, *sites[i + 1 :]] for s in range(model.n)]
        return np.exp([model.beta * model.payoffs(it)[i] for it in tried])

    def remember(self, memory, strategy, payoff, choice):
        return {}


class QLearning:
    def __init__(self, learning_rate, discount, exploration):
        self.rate, self.discount, self.exploration = learning_rate, discount, exploration

    def first(self, model, strategy):
        return {"q": np.zeros((model.n, model.n)), "previous": strategy}

    def odds(self, model, sites, payoffs, memories, i):
        row = self.remember(memories[i], sites[i], payoffs[i], None)["q"][sites[i]]
        best = [s for s in range(model.n) if row[s] == max(row)]
        return [
            (1 - self.exploration) * (s in best) / len(best) + self.exploration / model.n
            for s in range(model.n)
        ]

    def remember(self, memory, strategy, payoff, choice):
        q, p = memory["q"].copy(), memory["previous"]
        q[p, strategy] += self.rate * (payoff + self.discount * max(q[strategy]) - q[p, strategy])
        return {"q": q, "previous": strategy}


class Reputation:
    def __init__(self, prestige, fading, good):
        self.prestige, self.fading, self.good = prestige, fading, good

    def first(self, model, strategy):
        return {"reputation": 0.5}

    def odds(self, model, sites, payoffs, memories, i):
        odds = np.zeros(model.n)
        for j in model.near(i):
            looks = model.weights[i, j] * np.exp(self.prestige * memories[j]["reputation"])
            copies = expit(model.beta * (payoffs[j] - payoffs[i]))
            odds[sites[j]] += looks * copies
            odds[sites[i]] += looks * (1 - copies)
        return odds

    def remember(self, memory, strategy, payoff, choice):
        score = (1 - self.fading) * memory["reputation"] + self.fading * (choice == self.good)
        return {"reputation": score}


def run(model, rule, sites, steps, mistake=None, bonus=None):
    """The strategies at each time, and the last memories.

    A step is a list of (node, uniform, uniform for mutation). A `mistake` is an order of updates
    that the manual does not describe. `bonus(memories)` is added to the payoffs.
    """
    sites = list(sites)
    memories = [rule.first(model, it) for it in sites]
    history = [list(sites)]
    is_at_once = (model.schedule == "synchronous") != (mistake == "other schedule")

    def payoffs_of(sites, memories):
        return model.payoffs(sites) + (bonus(memories) if bonus else 0)

    for updates in steps:
        seen = None
        for i, for_choice, for_mutation in updates:
            if seen is None or not is_at_once:
                seen = list(sites), payoffs_of(sites, memories), copy.copy(memories)
            old, payoffs, known = seen
            if mistake == "memory first":
                known = copy.copy(known)
                known[i] = rule.remember(known[i], old[i], payoffs[i], old[i])
            cumulative = np.cumsum(rule.odds(model, old, payoffs, known, i))
            parent = int(np.searchsorted(cumulative, for_choice * cumulative[-1], side="right"))
            shift = sum(for_mutation < model.nu * k / (model.n - 1) for k in range(1, model.n))
            sites[i] = (parent + shift) % model.n
            choice = parent if mistake == "before mutation" else sites[i]
            payoff = payoffs_of(sites, memories)[i] if mistake == "new payoff" else payoffs[i]
            memories[i] = rule.remember(seen[2][i], old[i], payoff, choice)
        history.append(list(sites))
    return history, {name: np.array([it[name] for it in memories]) for name in memories[0]}
