"""The Lyapunov exponents of several orbits at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from replijax._core.aliases import Columns
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.long_run.lyapunov import FrameRun, carry_frame
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax.analysis import _linear as linear
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import Space
from replijax.spaces import logs as lg

MAX_SOLVER_STEPS = 10**8
TERMS_A_CALL, MOST_STEPS_A_CALL = 10**7, 20_000  # about a second, for Ctrl-C's sake
NEGLIGIBLE = np.log(1e-3)  # only a strategy that ends below this can count as dying out


class Exponents(NamedTuple):
    """One row an orbit."""

    values: np.ndarray  # the largest first
    is_unresolved: np.ndarray  # for each value: whether rounding hides its size
    nears_boundary: np.ndarray  # for ever, so that the values have no limit


def leg_lengths(steps: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A tenth of `steps` to warm up, and then `steps`, each cut into whole parts."""

    def parts(steps: int, count: int) -> np.ndarray:
        return np.diff(np.linspace(0, steps, min(count, steps) + 1).round())

    return parts(-(-steps // 10), -(-count // 10)), parts(steps, count)


def exponents_along(
    population: DeterministicPopulation,
    logs: np.ndarray,
    legs: tuple[np.ndarray, np.ndarray],
    columns: Columns | None = None,
    after_leg: Callable[[], object] = lambda: None,
) -> Exponents:
    """Those of the orbit from each row of `logs`, with these parameters if given.

    It takes up to three runs: the first shows which strategies die out, and the second which of
    those feed each other.
    """
    columns = columns or {}
    ticks = np.broadcast_to(columns.get("dt", population._step_duration), len(logs)).astype(float)
    travel = functools.partial(_travel, population, columns, logs, legs, ticks, after_leg)
    path, end = travel(np.zeros(logs.shape, int))
    lasts = _lasting(population, columns, path)
    if not lasts.all():
        singly = np.where(lasts, 0, 1 + np.arange(logs.shape[1]))
        _, end = travel(singly)
        groups = np.array([_groups(*it) for it in zip(lasts, end.feeds, strict=True)])
        if (groups != singly).any():
            _, end = travel(groups)
    is_used = ~population._space.reference_mask(lasts)
    values = end.stretch[is_used].reshape(len(logs), -1) / (legs[1].sum() * ticks[:, None])
    if np.isnan(values).any():
        raise InputError(f"the run failed: {population._dynamics.failure}")
    order = np.argsort(-values, axis=1)
    depths = np.where(lasts, path, 0).min(axis=2)
    return Exponents(
        np.take_along_axis(values, order, axis=1),
        np.take_along_axis(end.is_unresolved[is_used].reshape(values.shape), order, axis=1),
        depths.min(axis=0) < 100 * np.minimum(depths[0], -10),
    )


def _lasting(population: DeterministicPopulation, columns: Columns, path: np.ndarray) -> np.ndarray:
    """Which strategies neither die out nor are absent, from logarithms (leg, orbit, strategy)."""
    quarter = max(len(path) // 4, 1)
    highest_of_late = path[-quarter:].max(axis=0)
    falls = (highest_of_late < path[:quarter].min(axis=0) - 1e-6) & (path[-1] < NEGLIGIBLE)
    is_gone = falls | (highest_of_late < population._dynamics.vanishing_log)
    if not is_gone.any():
        return ~is_gone
    # A strategy that the lasting ones feed is only on its way to a small share.
    late = np.where(is_gone, lg.absent(float), path[-quarter:])
    repeated = {name: np.tile(values, quarter) for name, values in columns.items()}
    fed = linear.examine(population, late.reshape(-1, path.shape[2]), repeated).logs
    return (fed.reshape(late.shape) > lg.lost(float)).any(axis=0)


def _groups(lasts: np.ndarray, feeds: np.ndarray) -> np.ndarray:
    """0 for the lasting strategies, and one number for each set of others that feed each other."""
    _, labels = connected_components(feeds & ~lasts & ~lasts[:, None], connection="strong")
    first_of_set = (labels[:, None] == labels).argmax(axis=1)
    return np.where(lasts, 0, 1 + first_of_set)


def _travel(
    population: DeterministicPopulation,
    columns: Columns,
    logs: np.ndarray,
    legs: tuple[np.ndarray, np.ndarray],
    ticks: np.ndarray,
    after_leg: Callable[[], object],
    groups: np.ndarray,
) -> tuple[np.ndarray, FrameRun]:
    """The logarithms after the warm-up and after each later leg, and the run at its end."""
    frames = np.array([_first_frame(population._space, it == 0) for it in groups])
    zeros = np.zeros(logs.shape)
    is_false = np.zeros(frames.shape, bool)
    run = FrameRun(logs, groups, zeros[:, 0], zeros[:, 0], frames, zeros, is_false[:, 0], is_false)
    warm_up, counted = legs
    path = []
    for leg, steps in enumerate([*warm_up, *counted], start=1):
        length = steps * (ticks if population._dynamics.is_flow else np.ones(len(logs)))
        run = _one_leg(
            population, columns, run._replace(time_left=length), len(warm_up) + len(counted)
        )
        if leg == len(warm_up):
            run = run._replace(stretch=zeros, is_unresolved=is_false[:, 0], feeds=is_false)
        path.append(run.logs)
        after_leg()
    return np.array(path[len(warm_up) - 1 :]), run


def _first_frame(space: Space, lasts: np.ndarray) -> np.ndarray:
    """Among the lasting strategies, directions that no symmetry of the game singles out."""
    frame = np.eye(len(lasts))
    free = np.flatnonzero(lasts & ~space.reference_mask(lasts))
    random = np.random.default_rng(0).normal(size=(len(free), len(free)))
    frame[np.ix_(free, free)] = np.linalg.qr(random)[0]
    return frame


def _one_leg(
    population: DeterministicPopulation, columns: Columns, run: FrameRun, legs: int
) -> FrameRun:
    dynamics = population._dynamics
    length = run.time_left
    width = 1 if len(length) == 1 else 8
    steps_a_call = int(np.clip(TERMS_A_CALL // dynamics.table_size, 1, MOST_STEPS_A_CALL))
    kernel = functools.partial(_tangents_kernel, most_steps=steps_a_call)
    taken = 0
    while (run.time_left > 0).any():
        run = linear.in_calls(kernel, population, run, columns, width)
        run = run._replace(logs=_without_stand_ins(dynamics.vanishing_log, run))
        taken += steps_a_call
        if not np.isfinite(run.logs).all():
            raise InputError(f"the run failed: {dynamics.failure}")
        needed = (taken * legs * length / np.maximum(length - run.time_left, 1e-100)).max()
        is_telling = (run.time_left > 0).any() and taken >= MOST_STEPS_A_CALL
        if dynamics.is_flow and is_telling and needed > MAX_SOLVER_STEPS:
            raise InputError(
                f"this flow is so fast that it would take {needed:.1g} steps of the integrator, "
                f"past the limit of {MAX_SOLVER_STEPS:,}; lower steps or dt"
            )
    return run


def _without_stand_ins(depth: float, run: FrameRun) -> np.ndarray:
    """The logarithms, with each strategy absent that feeds another from below this depth.

    Its stand-in would hold the other up for ever, at the cost of very short steps.
    """
    others = ~np.eye(run.logs.shape[1], dtype=bool)
    is_feeder = (run.feeds & others).any(axis=1)
    return np.where(is_feeder & (run.logs < depth), lg.absent(float), run.logs)


@Kernel
def _tangents_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    runs: FrameRun,
    *,
    most_steps: int,
) -> FrameRun:
    def carry(values: dict[str, Array], run: FrameRun) -> FrameRun:
        dynamics = population._unchecked(**values)._dynamics
        stepper = dynamics.log_stepper(dynamics.log_model(np.float64), long_run_tolerance(float))
        return carry_frame(stepper, dynamics.linearisation(np.float64), run, most_steps)

    return jax.vmap(carry)(columns, runs)
