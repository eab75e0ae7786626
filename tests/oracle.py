"""The paper's equations in plain NumPy, term by term. Nothing here uses replijax."""

import functools
import itertools
import math

import numpy as np


def payoffs(mates, r, rho, alpha=0.5, c=1.0, c_punish=1.0, wasteful=True):
    """The four brackets of the paper's fitness equations, for a focal player's group mates."""
    pc, co, pd, de = mates
    g = pc + co + pd + de + 1
    pool = rho * c_punish
    cooperator = r * c * (1 + co + pc) / g - (1 - alpha) * pool * pd / (1 + pc + co) - c
    defector = r * c * (co + pc) / g - (1 - alpha) * pool * pc / (1 + pd + de)
    back = 0 if wasteful else pool
    return [
        cooperator - c_punish + back * ((co == 0) * alpha + (pd + de == 0) * (1 - alpha)),
        cooperator - alpha * pool * pc / (1 + co),
        defector - c_punish + back * ((de == 0) * alpha + (pc + co == 0) * (1 - alpha)),
        defector - alpha * pool * pd / (1 + de),
    ]


def mutation(nu):
    stay, one, two = 1 - 2 * nu + nu**2, nu - nu**2, nu**2
    return np.array(
        [[stay, one, one, two], [one, stay, two, one], [one, two, stay, one], [two, one, one, stay]]
    )


@functools.cache
def groups(size, strategies=4):
    """Every composition, and its multinomial coefficient."""
    heads = itertools.product(range(size + 1), repeat=strategies - 1)
    counts = [(*head, size - sum(head)) for head in heads if sum(head) <= size]
    ways = [math.factorial(size) // math.prod(map(math.factorial, row)) for row in counts]
    return np.array(counts), np.array(ways, float)


def stepper(group_size=9, nu=1e-3, beta=1.0, dtype=float, **game):
    """The map on states (..., 4), for parameters that are scalars or arrays of shape (...)."""
    counts, ways = groups(group_size - 1)
    game = {k: v if k == "wasteful" else np.asarray(v, dtype)[..., None] for k, v in game.items()}
    earned = np.stack(np.broadcast_arrays(*payoffs(counts.T, **game)), axis=-1)
    table = ways[:, None] * np.exp(beta * earned)

    def step(state):
        state = np.asarray(state, dtype)
        powers = state[..., None] ** np.arange(group_size)
        chance = math.prod(powers[..., i, counts[:, i]] for i in range(4))
        offspring = state * (chance[..., None, :] @ table)[..., 0, :]
        return offspring / offspring.sum(-1, keepdims=True) @ mutation(nu)

    return step


def iterate(steps, start=(0.25,) * 4, **model):
    step, state = stepper(**model), start
    for _ in range(steps):
        state = step(state)
    return state


def precise_step(state, group_size=9, nu=1e-3, beta=1.0, **game):
    """One step in arbitrary-range arithmetic, for selection too strong for floats."""
    import mpmath

    offspring = [mpmath.mpf(0)] * 4
    for mates, ways in zip(*(part.tolist() for part in groups(group_size - 1)), strict=True):
        chance = ways * math.prod(mpmath.mpf(x) ** k for x, k in zip(state, mates, strict=True))
        for i, payoff in enumerate(payoffs(mates, **game)):
            offspring[i] += state[i] * chance * mpmath.exp(beta * payoff)
    return np.array([float(part / sum(offspring)) for part in offspring]) @ mutation(nu)


MOORE = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
NEIGHBOURS = {"moore": MOORE, "von_neumann": [(i, j) for i, j in MOORE if i * j == 0]}


def around(site, side, neighborhood):
    return [((site[0] + i) % side, (site[1] + j) % side) for i, j in NEIGHBOURS[neighborhood]]


def lattice_payoffs(sites, neighborhood, **game):
    total = np.zeros(sites.shape)
    for site in np.ndindex(sites.shape):
        for centre in around(site, len(sites), neighborhood):
            others = [sites[it] for it in around(centre, len(sites), neighborhood) if it != site]
            total[site] += payoffs(np.bincount(others, minlength=4), **game)[sites[site]]
    return total


def lattice_child_chances(sites, neighborhood, nu, beta, **game):
    """Entry (row, column, j): the chance that this site plays j next."""
    earned = lattice_payoffs(sites, neighborhood, **game)
    chances = np.zeros((*sites.shape, 4))
    for site in np.ndindex(sites.shape):
        parents = tuple(np.transpose(around(site, len(sites), neighborhood)))
        weights = np.exp(beta * (earned[parents] - earned[parents].max()))
        chances[site] = weights / weights.sum() @ mutation(nu)[sites[parents]]
    return chances


def wright_fisher_law(counts, group_size, nu, **game):
    """The chance of each next state, from every distinct order of the individuals."""
    size, people = sum(counts), np.repeat(range(4), counts).tolist()
    outcomes, ways = groups(size)
    orders, law = set(itertools.permutations(people)), 0
    for order in orders:
        weights = np.zeros(4)
        for first in range(0, size - group_size + 1, group_size):
            group = np.bincount(order[first : first + group_size], minlength=4)
            for i in np.flatnonzero(group):
                weights[i] += group[i] * np.exp(payoffs(group - np.eye(4)[i], **game)[i])
        law += ways * ((weights / weights.sum() @ mutation(nu)) ** outcomes).prod(axis=1)
    return outcomes, law / len(orders)
