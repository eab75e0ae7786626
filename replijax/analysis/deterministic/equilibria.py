"""All the fixed points that Newton's method finds from starts on every face of the space."""

import dataclasses

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._solvers.linear.stability import SINGULAR
from replijax.analysis import _linear as linear
from replijax.analysis._by_block import shown
from replijax.analysis.deterministic._continua import group_by_continuum, lie_on_continua
from replijax.analysis.deterministic._nash import verdicts
from replijax.analysis.deterministic._root_search import (
    MULTIPLE_ROOT_RADIUS,
    distinct,
    is_near_any,
    search_from,
)
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.equilibria import Equilibria
from replijax.results.solutions import Equilibrium
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import with_units
from replijax.spaces import logs as lg
from replijax.spaces.flat import TOO_FAR_TO_REST

MAX_STRATEGIES = 12  # every face gets a start, and their number doubles with each strategy
MAX_FACES = 2**MAX_STRATEGIES
MAX_STARTS = 20_000
LOG_SEARCH_STRIDE = 8  # one in this many starts is searched from again, by steps in the logarithms
# Two roots are the same if their log-frequencies agree to this. The comparison is relative, so that
# it tells apart roots that differ only in their very rare strategies.
SAME_ROOT = 1e-6
STABILITY_ORDER = ("stable", "saddle", "source", "nonhyperbolic")
TIE_DIGITS = 9  # frequencies that agree to these do not decide the order of the list


def equilibria(
    population: DeterministicPopulation, *, starts: int = 1000, seed: int = 0
) -> Equilibria:
    """Find the fixed points, stable and unstable, by Newton's method from many starts.

    The search is not a proof: it can miss a point that none of the starts leads to, as happens
    under very strong selection. Raise `starts` to check.

    Args:
        population: A map or a flow, of at most 12 strategies. A space may have 4,096 faces.
        starts: About how many starts to spread over the space and its faces.
        seed: Fixes the random ones among them.

    Returns:
        A list, the stable points first; `to_dataframe()` gives it as a table. Each has its `state`,
        its `eigenvalues` in the free directions, and a `stability`: "stable", "saddle", "source" or
        "nonhyperbolic". In a game, `nash`, `strict` and `ess` say what the state is. A continuum of
        fixed points is one entry, with `degenerate` set and a sample of it in `points`.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.ContinuousReplicator(rx.games.Matrix([[-1, 4], [0, 2]]))
        >>> [(it.stability, it.state[0].round(3).item()) for it in rx.equilibria(hawk_dove)]
        [('stable', 0.667), ('source', 1.0), ('source', 0.0)]
    """
    require_deterministic(population, "equilibria")
    check_faces(population)
    count = checks.whole("starts", starts, 1, MAX_STARTS)
    population = with_units(population)._identified()
    found = find_equilibria(population, count, checks.seed(seed))
    in_the_game = verdicts(population, [it.state for it in found])
    return Equilibria(
        shown(dataclasses.replace(point, **verdict._asdict()), population)
        for point, verdict in zip(found, in_the_game, strict=True)
    )


def check_faces(population: DeterministicPopulation) -> None:
    """Refuse a space that has too many faces to search."""
    space = population._space
    if not population._coordinates.by_block:
        checks.whole("the number of strategies", space.size, 2, MAX_STRATEGIES)
    checks.whole("the number of faces of the space", space.face_count, 1, MAX_FACES)


def find_equilibria(
    population: DeterministicPopulation, count: int, seed: int
) -> list[Equilibrium]:
    """`equilibria` in entries, for checked arguments, and without regard to the game."""
    population = population._identified()
    random = np.random.default_rng(seed)
    _check_payoffs(population)

    logs = _distinct_roots(population, count, random)
    if not len(logs):
        return []
    states = np.exp(logs)
    spectra = linear.spectra(population, logs)
    is_singular = (spectra.uncertainty > SINGULAR) | (spectra.stability == "nonhyperbolic")
    on_continuum = lie_on_continua(population, states, is_singular)
    isolated = _isolated_rows(states, spectra, is_singular, on_continuum)
    continua = group_by_continuum(population, states, np.flatnonzero(on_continuum))

    found = [_entry(population, states, spectra, rows, False) for rows in isolated[:, None]]
    found += [_entry(population, states, spectra, rows, True) for rows in continua]
    return sorted(found, key=_place_in_list)


def _check_payoffs(population: DeterministicPopulation) -> None:
    """Refuse a population whose rates are not finite where every strategy is present."""
    at_centre = linear.examine(population, np.log(population._space.centre()[None]))
    if not np.isfinite(at_centre.imbalance).all():
        if not population._plays_its_game:
            raise InputError(
                f"{population._dynamics.name} is not finite inside its space; check it"
            )
        raise InputError(f"{population.game} has a payoff that is not finite; check the game")


def _distinct_roots(
    population: DeterministicPopulation, count: int, random: np.random.Generator
) -> np.ndarray:
    """The logarithms of the roots found from the centre of each face and `count` more guesses."""
    centres = population._space.face_centres()
    others = population._space.cover(random, count)
    # Steps in the frequencies reach the boundary. Steps in the logarithms reach the roots that
    # strong selection puts extremely near it.
    guesses = np.concatenate([centres, others, centres, others[::LOG_SEARCH_STRIDE]])
    in_logs = np.arange(len(guesses)) >= len(centres) + len(others)
    logs, is_root = search_from(population, guesses, in_logs)
    is_root &= ~population._space.is_beyond(logs, TOO_FAR_TO_REST, axis=1)
    # Only in a bounded space must there be one.
    if not is_root.any() and population._space.is_bounded:
        raise InputError("Newton's method found no fixed point; raise starts or lower beta")
    logs = logs[is_root]
    # Of several that count as the same root, the one with the fewest strategies present is kept.
    present = (logs > lg.lost(float)).sum(axis=1)
    logs = logs[np.argsort(present, kind="stable")]
    # A large logarithm has a large rounding error, so arcsinh compares it relative to its size.
    return logs[distinct(np.arcsinh(logs), SAME_ROOT)]


def _isolated_rows(
    states: np.ndarray, spectra: linear.Spectra, is_singular: np.ndarray, on_continuum: np.ndarray
) -> np.ndarray:
    """One row of `states` for each isolated root, whether it is simple or multiple."""
    is_multiple = is_singular & ~on_continuum
    multiple = np.flatnonzero(is_multiple)
    multiple = multiple[distinct(states[multiple], MULTIPLE_ROOT_RADIUS)]
    # Where the rates vanish towards a root, Newton's method may stop just short of it. That gives
    # an uncertain copy beside the true one.
    is_uncertain = spectra.uncertainty[multiple] > SINGULAR
    is_beside_another = is_near_any(states[multiple], states[~is_multiple], MULTIPLE_ROOT_RADIUS)
    is_copy = is_uncertain & is_beside_another
    return np.concatenate([np.flatnonzero(~is_singular), multiple[~is_copy]])


def _entry(
    population: DeterministicPopulation,
    states: np.ndarray,
    spectra: linear.Spectra,
    rows: np.ndarray,
    degenerate: bool,
) -> Equilibrium:
    """The entry for these `rows` of `states`, which the one nearest to their mean represents."""
    points = states[rows]
    places = population._space.compressed(points, axis=1)
    row = rows[np.abs(places - places.mean(axis=0)).sum(axis=1).argmin()]
    return Equilibrium(
        state=states[row],
        eigenvalues=spectra.eigenvalues[row],
        stability="nonhyperbolic" if degenerate else str(spectra.stability[row]),
        degenerate=degenerate,
        points=points,
        parameters=population._scalar_values(),
        strategies=population.strategies,
    )


def _place_in_list(point: Equilibrium) -> tuple[float, ...]:
    """By stability, and then with the highest frequencies of the first strategies first."""
    return (STABILITY_ORDER.index(point.stability), *(-point.state.round(TIE_DIGITS)))
