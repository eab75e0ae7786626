"""Dense chains of finite populations in matrix games, straight from their definitions."""

import itertools

import numpy as np
from scipy import stats


def birth_death(matrix, size, beta, nu, moran):
    """The states, and the matrix of their transitions."""
    matrix = np.array(matrix, float)
    n = len(matrix)
    states = [it for it in itertools.product(range(size + 1), repeat=n) if sum(it) == size]
    mutation = np.where(np.eye(n), 1 - nu, nu / (n - 1))
    chain = np.zeros((len(states), len(states)))
    for row, counts in enumerate(map(np.array, states)):
        payoffs = (matrix @ counts - matrix.diagonal()) / (size - 1)
        births = counts * np.exp(beta * payoffs)
        for old, new in itertools.permutations(range(n), 2):
            if not counts[old]:
                continue
            copies = counts[new] / (size - 1) / (1 + np.exp(beta * (payoffs[old] - payoffs[new])))
            chance = (1 - nu) * copies + mutation[old, new]
            if moran:
                chance = births @ mutation[:, new] / births.sum()
            after = counts + np.eye(n, dtype=int)[new] - np.eye(n, dtype=int)[old]
            chain[row, states.index(tuple(after))] = counts[old] / size * chance
        chain[row, row] = 1 - chain[row].sum()
    return np.array(states), chain


def passage(chain, is_target):
    """From each state: the chance to arrive, and the mean steps of the runs that do."""
    is_open = ~is_target & (chain.diagonal() < 1)
    fundamental = np.linalg.inv(np.eye(is_open.sum()) - chain[is_open][:, is_open])
    chance = is_target.astype(float)
    chance[is_open] = fundamental @ chain[is_open][:, is_target].sum(axis=1)
    time = np.zeros(len(chain))
    time[is_open] = fundamental @ chance[is_open] / chance[is_open]
    return chance, time


def wright_fisher_wait(size, beta, nu):
    """The generations until a strategy that earns 1 more falls from all to below one half."""
    counts = np.arange(size + 1)
    parents = counts * np.exp(beta) / (counts * np.exp(beta) + size - counts)
    chain = stats.binom.pmf(counts[None], size, (parents * (1 - 2 * nu) + nu)[:, None])
    return passage(chain, 2 * counts < size)[1][-1]
