"""The tuned form of the replicator map: many points at once, one in each lane of a block.

Fitness is a polynomial in the frequencies whose coefficients do not change with time. So a CPU
builds their table once and then only multiplies and adds. An accelerator computes faster than it
reads, so it works the coefficients out again at each step. The lanes are the last axis of every
array, or on an accelerator the last two.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import compositions
from replijax._core.aliases import Map
from replijax._core.devices import fusing
from replijax._core.devices.backend import FEW_TERMS, unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax._core.quick_math import quick_exp, quick_log
from replijax._solvers.linear import powers
from replijax._solvers.stepping.loop import LastStep, TunedKernel, march
from replijax._solvers.stepping.plain import plain_floor
from replijax.games.base import checked_payoffs, focal_payoff, tabulate
from replijax.populations._dynamics.flows import DEFAULT_RTOL
from replijax.populations._mutating import Mutating
from replijax.populations.infinite._kernels import polynomials
from replijax.populations.infinite._kernels.tables import Tabulated

Result = TypeVar("Result")
Rows = Array | list[Array]  # one a strategy; an accelerator would spend a pass on stacking them

MOST_WITHOUT_TABLE = 8  # strategies, since that form traces the game once for each
# A strategy is negligible if its terms are below this share of the smallest coefficient.
NEGLIGIBLE_SHARE = 1e-8
SAFE_RANGE = 0.4  # the share of the exponent's range, either way, that coefficients may take
ABSENT_LOG = -1e4  # low enough to underflow, whereas minus infinity times 0 would be NaN


def tuned_map(block: Mutating | Tabulated, dtype: DTypeLike, profile: DeviceProfile) -> TunedKernel:
    """The map of a block, on plain frequencies. A lane that could lose digits gets NaN.

    If every mutation is common enough, no frequency can be tiny. Otherwise one is held at a
    floor, above its true value and too low to affect the others. That is exact unless the
    strategy would grow again, and then the lane gets NaN.
    """
    mates = block._mates()
    table, least, most, mutation = _coefficients(block, dtype, profile)
    limits = jnp.finfo(dtype)
    floor = plain_floor(dtype)
    # No term that matters can underflow if every mutation or every coefficient is large enough, and
    # none can overflow if the largest coefficient is small enough. A lane where that is in doubt
    # gets a bound on its total births that nothing can meet.
    tiny = float(limits.tiny)
    safe = (mutation.min(axis=(0, 1)) > tiny ** (1 / 5)) | (least > tiny ** (1 / 6))
    safe &= most < float(limits.max) ** (1 / 4)
    smallest_safe_total = jnp.where(safe, tiny ** (1 / 2), jnp.inf).astype(dtype)
    negligible = NEGLIGIBLE_SHARE * least / most

    def mutate(state: Array, births: Rows) -> Array:
        # Divided row by row, this is one pass. A reciprocal would be a pass of its own.
        total = jnp.broadcast_to(unrolled_sum(births), state.shape)
        mixed: Rows
        if len(state) > FEW_TERMS:
            mixed = mutation * jnp.asarray(births)[:, None]
        else:
            mixed = [row * parents[None] for row, parents in zip(mutation, births, strict=True)]
        after = jnp.where(total > smallest_safe_total[None], unrolled_sum(mixed) / total, jnp.nan)
        held = jnp.where(after < floor, floor, after)
        after = jnp.where(state > 0, held, after)
        return jnp.where((state == floor) & (after > floor), jnp.nan, after)

    def births(state: Array) -> Rows:
        if profile.on_cpu or isinstance(block, Tabulated) or len(state) > MOST_WITHOUT_TABLE:
            return state * polynomials.fastest(mates, profile)(table, mates, state)
        return list(map(jnp.multiply, state, _fitness_without_table(block, state)))

    # With jit, each of these is traced once, however often a task calls it.
    if not profile.on_cpu:
        return TunedKernel.of(
            jax.jit(lambda state: mutate(state, births(state))), profile, negligible
        )

    @jax.jit
    def advance(state: Array, steps: Array | int) -> LastStep:
        # The births are passed in the loop's carry, or XLA would recompute them for each reader.
        def generation(done: Array, carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
            state = jnp.where(done == 0, carry[0], mutate(*carry))
            return state, births(state)

        first: tuple[Array, Rows] = (state, state)
        before, last = march(generation, first, 0, steps)
        return LastStep(before, jnp.where(steps > 0, mutate(before, last), state))

    # This is 1, but XLA cannot tell. If it could, it would drop the loop, and the carry with it.
    one = (smallest_safe_total[0] > 0).astype(jnp.int32)
    return TunedKernel(lambda state: advance(state, one).after, advance, profile, negligible)


def tuned_log_map(block: Mutating | Tabulated, dtype: DTypeLike, profile: DeviceProfile) -> Map:
    """The map of a block without mutation, in logarithms. Any other lane gets NaN.

    A strategy that is too rare for a plain number adds nothing to any fitness, unless the
    coefficients span nearly the whole range of those. So the same polynomials serve.
    """
    mates = block._mates()
    table, least, most, mutation = _coefficients(block, dtype, profile)
    bound = float(jnp.finfo(dtype).max) ** SAFE_RANGE
    is_safe = (mutation == powers.identity_like(mutation)).all(axis=(0, 1))
    is_safe &= (least > 1 / bound) & (most < bound)

    @jax.jit  # traced once, however often a task calls it
    def step(logs: Array) -> Array:
        state = jnp.exp(logs)  # XLA would repeat `quick_exp` for each term that reads it
        fitness = polynomials.fastest(mates, profile)(table, mates, state)
        gain = fitness / jnp.where(is_safe, unrolled_sum(state * fitness), jnp.nan)[None]
        return logs + quick_log(gain)

    return step


def _coefficients(
    block: Mutating | Tabulated, dtype: DTypeLike, profile: DeviceProfile
) -> tuple[Array, Array, Array, Array]:
    """Those of the polynomials, with the least and the greatest; and the mutation matrix."""
    tables = vars(block) if isinstance(block, Tabulated) else block_tables(block, dtype)
    payoffs = tables["payoffs"]
    if profile.on_cpu and not isinstance(block, Tabulated):
        # Otherwise the offset below is worked out again, lane by lane. On some processors that
        # rounds differently in the first lane, so a cell's bits would depend on its chunk.
        payoffs = fusing.apart(~(tables["beta"].ravel()[0] < 0), lambda: tables["payoffs"])
    # The first payoff is an offset that all share.
    exponents = tables["beta"][None, None] * (payoffs - payoffs[:1, :1])
    exponentiate = profile.single_kernel(functools.partial(_table, profile=profile))
    return *exponentiate(_log_arrangements(block, dtype)[None] + exponents), tables["mutation"]


def _table(log_table: Array, profile: DeviceProfile) -> tuple[Array, Array, Array]:
    """The coefficients, and the least and the greatest of them in each lane."""
    if not profile.on_cpu:
        table = jnp.exp(log_table)
        return table, table.min(axis=(0, 1)), table.max(axis=(0, 1))
    table = quick_exp(log_table)

    # On a CPU, `min` and `max` would go one lane at a time, and pay for passing NaN on. That is not
    # needed, since a NaN in the table reaches the fitness anyway.
    def widen(column: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        new = lax.dynamic_index_in_dim(table, column, 1, False, allow_negative_indices=False)
        return jnp.where(new < ends[0], new, ends[0]), jnp.where(new > ends[1], new, ends[1])

    least, most = lax.fori_loop(1, table.shape[1], widen, (table[:, 0], table[:, 0]))
    return table, least.min(axis=0), most.max(axis=0)


def _in_lanes(block: Mutating, function: Callable[..., Result]) -> Callable[..., Result]:
    """`function(population, *shared)` in every lane, as a function of what the lanes share."""

    def mapped(*shared: Array) -> Result:
        def in_one(population: Mutating) -> Result:
            return function(population, *shared)

        lanes: Callable[..., Result] = in_one
        for axis in range(1, jnp.ndim(block.beta) + 1):
            lanes = jax.vmap(lanes, (block._lane_axes(),), -axis)
        return lanes(block)

    return mapped


def _exponents(block: Mutating, payoffs: Array, dtype: DTypeLike) -> Array:
    """`beta` times `payoffs`, which are one a composition, less an offset that all share."""
    alike = np.eye(len(block.strategies), dtype=dtype)[0] * block.players
    offset = _in_lanes(block, lambda it: checked_payoffs(it.game, jnp.asarray(alike))[0])()
    return jnp.asarray(block.beta)[None] * (payoffs - offset[None])


def _by_composition(
    values: np.ndarray, block: Mutating | Tabulated, dtype: DTypeLike
) -> np.ndarray:
    return values.astype(dtype).reshape(-1, *[1] * jnp.ndim(block.beta))


def _log_arrangements(block: Mutating | Tabulated, dtype: DTypeLike) -> np.ndarray:
    arrangements = compositions.log_multinomial(block._mates())
    return _by_composition(arrangements - arrangements.max(), block, dtype)


def block_tables(block: Mutating, dtype: DTypeLike) -> dict[str, Array]:
    """The arrays of the `Tabulated` that stands for a block."""

    def in_each_lane(value: object) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), jnp.shape(block.beta))

    # The lanes are mapped innermost, which makes them the contiguous axis.
    payoff = _in_lanes(block, lambda it, *group: focal_payoff(it.game, *group))
    return {
        "payoffs": tabulate(lambda _, *group: payoff(*group), block.game, dtype),
        "mutation": _in_lanes(block, lambda it: it.mutation_matrix(dtype))(),
        "beta": in_each_lane(block.beta),
        "dt": in_each_lane(getattr(block, "_step_duration", 1)),
        "rtol": in_each_lane(getattr(block, "rtol", DEFAULT_RTOL)),
    }


def _fitness_without_table(block: Mutating, state: Array) -> list[Array]:
    """The same polynomials, as sums of exponentials that are never stored."""
    # Without the barrier, XLA would lift the payoffs out of the loop, and they are a table again.
    state, block = lax.optimization_barrier((state, block))
    dtype = state.dtype
    n = len(state)
    logs = [jnp.where(share > 0, jnp.log(share), ABSENT_LOG) for share in state]
    counts = (_by_composition(it, block, dtype) for it in block._mates().T)
    chances = unrolled_sum(it * log[None] for it, log in zip(counts, logs, strict=True))
    chances += _log_arrangements(block, dtype)
    payoffs = _in_lanes(block, lambda it, counts: checked_payoffs(it.game, counts))
    terms = []
    for focal, own in enumerate(np.eye(n)):
        # Counts that are plain constants let XLA work out all that depends on them alone.
        earned = jax.vmap(payoffs, 1)((block._mates() + own).T.astype(dtype))[focal]
        terms.append(jnp.exp(chances + _exponents(block, earned, dtype)))
    # As one reduction, all the strategies share one pass over the chances.
    add_each = functools.partial(jax.tree.map, jnp.add)
    return lax.reduce(terms, [np.zeros((), dtype)] * n, add_each, (0,))
