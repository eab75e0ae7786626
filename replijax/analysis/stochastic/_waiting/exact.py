"""The waiting time of a birth-death population, from its chain with the target made absorbing."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.special import gammaln

from replijax._core import checks, user_code
from replijax._core.devices import backend
from replijax._solvers.linear import dissection
from replijax.analysis.stochastic._chain_gradients import traced_solution
from replijax.analysis.stochastic._waiting.conditions import Condition
from replijax.analysis.stochastic._waiting.outcome import Outcome
from replijax.populations.base import require
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute import chain

MAX_LISTED = 5_000_000  # states, of which only those outside the target are solved for
REMEDY = "use a smaller size, or simulate"


class Wait(NamedTuple):
    """What `waiting_time` gives under `jit`, `vmap` or `grad`."""

    time: Array
    probability: Array
    conditional_time: Array


class _Fates(NamedTuple):
    """The states outside the target that a run may come to, as masks."""

    open: np.ndarray  # some path leads from them to the target
    lost: np.ndarray  # none does


@dataclasses.dataclass(frozen=True)
class Passage:
    """The states of a chain, which of them are waited for, and the chance to start in each."""

    states: chain.States
    is_target: np.ndarray
    start: np.ndarray

    @staticmethod
    def of(population: BirthDeath, start: np.ndarray | None, condition: Condition) -> "Passage":
        """`start` holds counts, or is None for a random one. Raises if it cannot be solved."""
        require(population, BirthDeath, "an exact waiting time")
        population._refuse_other_rules("an exact waiting time", "initial_state")
        states = _reachable_states(population, start)
        chain.check_count(population, states.count, REMEDY, MAX_LISTED)
        is_target = condition.holds(states.counts / population.size)
        chain.check_count(population, int((~is_target).sum()), REMEDY)
        chain.check_cut(states.counts[~is_target], REMEDY)
        if start is None:  # each individual's strategy is drawn evenly
            logs = -gammaln(states.counts + 1).sum(axis=1)
            chances = np.exp(logs - logs.max())
        else:
            chances = np.zeros(states.count)
            chances[states.rank(start[None])] = 1
        return Passage(states, is_target, chances / chances.sum())

    def outcome(self, population: BirthDeath) -> Outcome:
        """Solve for one population."""
        moves = chain.transitions(population, self._outside)
        is_certain, probability, time = map(float, self._solve(moves))
        if np.isnan(is_certain):
            return Outcome("invalid", "exact")
        if is_certain and np.isfinite(time):
            return Outcome.found("exact", "exact", time, 0.0)
        status = "too_long" if is_certain else "not_certain" if probability else "never"
        if not is_certain and not population._may_be_unfit:
            # A move that has underflowed to zero is still there without selection.
            neutral = chain.transitions(chain.neutral(population), self._outside)
            possible = self._fates(self._rates(neutral).real > 0)
            if not possible.lost.any():
                status = "too_long"
            elif possible.open.any():
                status = "not_certain"
        if status == "too_long":
            return Outcome(status, "exact", probability=1.0)
        return Outcome(status, "exact", np.inf, 0.0, probability, time, np.inf)

    def traced(self, population: BirthDeath) -> Wait:
        """The same in JAX, with first derivatives."""
        is_certain, probability, time = traced_solution(population, self._outside, self._solve, 3)
        return Wait(jnp.where(is_certain == 0, jnp.inf, time), probability, time)

    @property
    def _outside(self) -> np.ndarray:
        return self.states.counts[~self.is_target]

    def _rates(self, moves: np.ndarray) -> sparse.csr_array:
        return self.states.rates(moves, np.flatnonzero(~self.is_target))

    def _fates(self, links: sparse.csr_array) -> _Fates:
        visited = _reached(links, self.start > 0) & ~self.is_target
        leads_there = _reached(links.T, self.is_target)
        return _Fates(visited & leads_there, visited & ~leads_there)

    def _solve(self, moves: np.ndarray) -> np.ndarray:
        """Whether the target is sure to be met, the chance of it, and the mean time if it is."""
        failed = np.full(3, np.nan, moves.dtype)
        rates = self._rates(moves)
        links = rates != 0
        fates = self._fates(links)
        # A payoff that is not finite matters only in a state that a run can come to.
        if not np.isfinite(moves[(fates.open | fates.lost)[~self.is_target]]).all():
            return failed
        # A move of chance zero may have a derivative, as at nu = 0. If it opens the way to other
        # states, the results jump there.
        if moves.dtype.kind == "c" and not np.array_equal(fates, self._fates(rates.real > 0)):
            return failed
        is_certain = not fates.lost.any()
        at_once = self.start[self.is_target].sum()
        if not fates.open.any():
            return np.array([is_certain, at_once, 0 if at_once else np.nan], moves.dtype)
        leaving = rates[fates.open]
        among = leaving[:, fates.open]
        exits = leaving @ ~fates.open
        counts = self.states.counts[fates.open]
        times = dissection.occupation_times(among, counts, self.start[fates.open], exits)
        if is_certain:
            return np.array([1, 1, times.sum()])
        # Each step counts by the chance that the target is still met from its state. A second run,
        # begun where the first has spent its time, gives the mean of that chance.
        arrivals = leaving @ self.is_target
        with np.errstate(all="ignore"):
            probability = at_once + times @ arrivals
            again = dissection.occupation_times(among, counts, times / times.sum(), exits)
            return np.array([0, probability, times.sum() * (again @ arrivals / probability)])


def _reachable_states(population: BirthDeath, start: np.ndarray | None) -> chain.States:
    """The states without the strategies that the start lacks and mutation cannot bring in."""
    states = chain.States.of(population)
    if start is None or checks.is_traced(population) or not user_code.is_built_in(type(population)):
        return states
    with backend.exact_arithmetic():
        mutates = np.asarray(population.mutation_matrix(np.float64)) > 0
    occurs = _reached(sparse.csr_array(mutates), start > 0)
    roles = tuple(tuple(it for it in role if occurs[it]) for role in states.roles)
    return dataclasses.replace(states, roles=roles)


def _reached(links: sparse.sparray, sources: np.ndarray) -> np.ndarray:
    """The mask of the states to which some path leads from any of the `sources`."""
    size = len(sources)
    # The search begins at one more state, which has a link to each source.
    with_root = sparse.block_array([[links, None], [sources[None], np.zeros((1, 1), bool)]])
    found = breadth_first_order(with_root.tocsr(), size, return_predecessors=False)
    return np.bincount(found, minlength=size + 1)[:size] > 0
