"""What a state is in its game: a Nash equilibrium, a strict one, or evolutionarily stable.

A state x is evolutionarily stable if it earns more than y does against y, for every other y near
it (Hofbauer and Sigmund 1998, Evolutionary Games and Population Dynamics, chapter 6). At a Nash
equilibrium only the best replies can matter. So with J the Jacobian of the payoffs, z . J z must be
negative for every direction z that stays among them.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import xlogy

from replijax._core import compositions
from replijax._core.devices import backend
from replijax.games.base import Game
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute.probe import all_payoffs_kernel

UNPLAYED = 1e-9  # a strategy with a smaller share counts as absent
# Two payoffs tie if a move of the state by the first of these could make them equal, or if they
# differ by the second as a share of their size.
TIE_IN_STATE, TIE_IN_PAYOFF = 1e-8, 1e-13
# In a direction where the Jacobian decides nothing, the payoffs are compared at this distance.
FINITE_DISTANCE = 1e-3


class Verdict(NamedTuple):
    """As in `Equilibrium`."""

    nash: bool | None = None
    strict: bool | None = None
    ess: bool | None = None


def verdicts(population: DeterministicPopulation, states: list[np.ndarray]) -> list[Verdict]:
    """That of each state. It is empty unless the population's state is just that of its game."""
    if not population._plays_its_game:
        return [Verdict()] * len(states)
    with backend.exact_arithmetic():
        table = all_payoffs_kernel(population._on_host(float))
    if not np.isfinite(table).all():
        return [Verdict()] * len(states)
    if population.game._roles:
        return [_of_roles(table, list(population._space.by_name(it).values())) for it in states]
    return [_of_one_population(table, population.game, it) for it in states]


def _best_replies(payoffs: np.ndarray, against: np.ndarray) -> np.ndarray:
    """Which strategies earn the most. `against` has their payoffs against each played one."""
    best = payoffs.argmax()
    slack = TIE_IN_STATE * np.ptp(against - against[best], axis=1)
    slack += TIE_IN_PAYOFF * (np.abs(payoffs) + np.abs(payoffs[best]))
    return payoffs >= payoffs[best] - slack


def _of_roles(arrays: np.ndarray, shares: list[np.ndarray]) -> Verdict:
    is_nash = True
    is_strict = True
    for own, array in enumerate(arrays):
        chances = functools.reduce(np.multiply.outer, shares[:own] + shares[own + 1 :]).ravel()
        rows = np.moveaxis(array, own, 0).reshape(len(shares[own]), -1)
        is_best = _best_replies(rows @ chances, rows[:, chances > UNPLAYED])
        is_nash &= bool(is_best[shares[own] > UNPLAYED].all())
        is_strict &= bool(is_best.sum() == 1)
    return Verdict(is_nash, is_nash and is_strict)


def _of_one_population(table: np.ndarray, game: Game, state: np.ndarray) -> Verdict:
    is_played = state > UNPLAYED
    against = _payoffs_beside_one_mate(table, game.group_size, state)
    is_best = _best_replies(against @ state, against[:, is_played])
    if not is_best[is_played].all():
        return Verdict(False, False, False)
    if is_best.sum() == 1:
        return Verdict(True, True, True)
    return Verdict(True, False, _is_stable(table, game.group_size, state, is_best))


def _payoffs_beside_one_mate(table: np.ndarray, players: int, state: np.ndarray) -> np.ndarray:
    """Entry (i, j): the mean payoff of an i if one of its mates is known to be a j.

    But for a positive factor this is the Jacobian of the payoffs. In pairs it is the matrix.
    """
    others = compositions.enumerate_all(players - 2, len(state))
    chances = np.exp(compositions.log_multinomial(others) + xlogy(others, state).sum(axis=1))
    columns = [compositions.rank(others + mate) for mate in np.eye(len(state), dtype=int)]
    return np.column_stack([table[:, it] @ chances for it in columns])


def _is_stable(table: np.ndarray, players: int, state: np.ndarray, is_best: np.ndarray) -> bool:
    """Whether the quadratic form is negative on the cone of directions among the best replies.

    Its greatest value there lies inside some face of the cone, at an eigenvector of the form on
    that face (Kaplan 2000, "A test for copositive matrices").
    """
    against = _payoffs_beside_one_mate(table, players, state)
    form = (against + against.T) / 2
    among_best = against[np.ix_(is_best, is_best)]
    slack = TIE_IN_STATE * np.ptp(among_best) + TIE_IN_PAYOFF * np.abs(among_best).max()
    played = np.flatnonzero(state > UNPLAYED)
    unplayed = np.flatnonzero(is_best & (state <= UNPLAYED))
    for count in range(len(unplayed) + 1):
        for entering in map(list, itertools.combinations(unplayed, count)):
            face = np.eye(len(state))[[*played, *entering]]
            basis = null_space(np.ones((1, len(face)))).T @ face
            values, vectors = np.linalg.eigh(basis @ form @ basis.T)
            for value, vector in zip(values, vectors.T @ basis, strict=True):
                directions = [it for it in (vector, -vector) if (it[entering] > 0).all()]
                if not directions or value < -slack:
                    continue
                if value > slack or not all(
                    _repels(table, players, state, it) for it in directions
                ):
                    return False
    return True


def _repels(table: np.ndarray, players: int, state: np.ndarray, direction: np.ndarray) -> bool:
    """Whether a state beats the invaders a little way off. In pairs, a tie at first order lasts."""
    room = state[direction < 0].min()
    invaded = state + FINITE_DISTANCE * room * direction
    payoffs = _payoffs_beside_one_mate(table, players, invaded.clip(0)) @ invaded
    return players > 2 and direction @ payoffs < -TIE_IN_PAYOFF * (
        np.abs(direction) @ np.abs(payoffs)
    )
