"""The mean motion of a finite population."""

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax.analysis.stochastic._by_state import by_state
from replijax.populations.base import require, require_one_population
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results.kinds import KINDS
from replijax.run._compute import chain


def selection_gradient(population: BirthDeath, counts: Numbers | None = None) -> xr.Dataset:
    """Compute the expected change in each strategy's count in one step, without mutation.

    Args:
        population: A `Moran` or `PairwiseComparison`.
        counts: The states to look at, one a row. By default all of them.

    Returns:
        A Dataset of `gradient(state, strategy)` and `counts(state, strategy)`.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(r=1, group_size=2), size=10)
        >>> rx.selection_gradient(moran, [5, 5]).gradient.values.round(3).tolist()
        [[-0.135, 0.135]]
    """
    require(population, BirthDeath, "selection_gradient")
    require_one_population(
        population, "selection_gradient", "draw its ContinuousReplicator instead"
    )
    population._refuse_other_rules("selection_gradient")
    if counts is None:
        every = chain.States.of(population)
        chain.check_count(population, every.count, "use a smaller size, or give counts")
        states = every.counts
    else:
        rows = np.atleast_2d(
            checks.real_array("counts", checks.in_order(counts, population.strategies))
        )
        states = np.array([population._checked_state(row) for row in rows])
    moves = chain.transitions(population, states, mutating=False)
    if not np.isfinite(moves).all():
        raise InputError(MESSAGES["invalid"])
    gradient = moves.sum(axis=1) - moves.sum(axis=2)
    result = by_state(population, states, KINDS["selection_gradient"])
    return result.assign(gradient=(("state", "strategy"), gradient))
