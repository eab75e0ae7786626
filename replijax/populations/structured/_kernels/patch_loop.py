"""The lattice's step for a parent chosen by fitness, with uniform patches skipped.

Where a site and its neighbours all play the same, the choice of parent cannot matter, and nor can
the payoffs behind it. The random numbers are counter-based, so leaving those draws out changes no
other. The layout and the arithmetic are those of `stencils`, so that both give the same sites.
"""

from typing import NamedTuple

import numpy as np

from replijax._core.threefry import PARITY, ROTATIONS
from replijax.populations._compiling import compiled, inner
from replijax.populations.structured._kernels.simd import (
    REGISTER_BYTES,
    Vector,
    astype,
    count_true,
    first_true,
    floor,
    load,
    store,
    strided,
    view,
    where,
)
from replijax.populations.structured._kernels.stencil_rules import (
    EXPONENT_PERIOD,
    MANTISSA_BITS,
    NEGLIGIBLE_LOG2,
)
from replijax.populations.structured._kernels.stencils import BITS_A_COUNT, HALO

BLOCK = REGISTER_BYTES // 4  # sites are skipped this many at a time
WIDE = 4 * BLOCK  # sites at a time elsewhere; four registers hide the latency of Threefry's rounds
PIECE = 2048  # the sites whose random numbers are held at once, in the L1 cache
ROW = 4  # lanes for a site's strategies
ROWS = BLOCK * ROW
f32, u8, u16, u32, u64 = np.float32, np.uint8, np.uint16, np.uint32, np.uint64
Shifts = tuple[int, ...]


class Buffers(NamedTuple):
    """The working arrays: flat, with the halo, and with room at the end for lanes to overrun."""

    sites: np.ndarray
    children: np.ndarray
    codes: np.ndarray  # a strategy as a count of one, packed as a composition is
    groups: np.ndarray  # the packed composition of the group around each site
    mixed: np.ndarray  # whether that group is mixed
    needs_fitness: np.ndarray  # whether a site could be the parent of one whose group is mixed
    needs_payoffs: np.ndarray  # whether such a site is in the group around this one
    game_payoffs: np.ndarray  # a `ROW` for each site: what each strategy earns in its group
    log_fitness: np.ndarray  # to base 2
    fitness_bits: np.ndarray  # as `stencil_rules.wrapped_bits` gives
    blocks: np.ndarray  # the first site of each block that a pass is to visit
    counters: np.ndarray  # 0, 1, 2 and so on. These last three are one piece long
    parent_draws: np.ndarray
    mutation_draws: np.ndarray


class Model(NamedTuple):
    """One lattice's parameters."""

    table: np.ndarray  # a `ROW` for each packed composition: what each strategy earns there
    scale: np.float32  # from a sum of payoffs to `log_fitness`
    side: int
    strategies: int
    members: Shifts  # from a site to those of its group, row by row
    parents: Shifts  # and to those that it may copy
    may_fail: bool  # whether some payoff is too large to be sure of a finite sum


@compiled
def advance(
    model: Model,
    buffers: Buffers,
    keys: np.ndarray,
    thresholds: np.ndarray,
    records: np.ndarray,
    sums: np.ndarray,
) -> bool:
    """Take a step for each key, and add the frequencies to the row of `sums` that `records` names.

    Gives False if a payoff was not finite.
    """
    side = model.side
    width = side + 2 * HALO
    for step in range(len(keys)):
        _wrap(buffers.sites, side)
        _mark_mixed_groups(model, buffers)
        _score(model, buffers)
        if model.may_fail and not _payoffs_are_finite(model, buffers):
            return False
        first = HALO * width + HALO
        end = first + side * width - 2 * HALO
        for begin in range(first, end, PIECE):
            length = min(PIECE, end - begin)
            _draw(buffers, keys[step], begin - first, length)
            _reproduce(model, buffers, begin, length)
            _mutate(buffers, begin, length, thresholds[step])
        _copy(buffers.children, first, buffers.sites, first, end - first)
        if records[step] >= 0:
            for strategy in range(sums.shape[1]):
                sums[records[step], strategy] += _count(buffers, side, strategy) / side**2
    return True


@inner
def _copy(source: np.ndarray, origin: int, target: np.ndarray, begin: int, length: int) -> None:
    for i in range(length):
        target[u64(begin + i)] = source[u64(origin + i)]


@inner
def _wrap(sites: np.ndarray, side: int) -> None:
    """Fill the halo from the opposite edges."""
    width = side + 2 * HALO
    for row in range(HALO * width, (HALO + side) * width, width):
        _copy(sites, row + side, sites, row, HALO)
        _copy(sites, row + HALO, sites, row + HALO + side, HALO)
    _copy(sites, side * width, sites, 0, HALO * width)
    _copy(sites, HALO * width, sites, (HALO + side) * width, HALO * width)


@inner
def _count(buffers: Buffers, side: int, strategy: int) -> int:
    width = side + 2 * HALO
    total = 0
    for row in range(HALO * width + HALO, (HALO + side) * width, width):
        for i in range(0, side, WIDE):
            in_row = load(buffers.counters, 0, WIDE) < side - i
            total += count_true(in_row & (load(buffers.sites, row + i, WIDE) == strategy))
    return total


@inner
def _mark_mixed_groups(model: Model, buffers: Buffers) -> None:
    """Find each group's composition, and so where fitness and payoffs are needed."""
    sites = buffers.sites
    codes = buffers.codes
    mixed = buffers.mixed
    members = model.members
    width = model.side + 2 * HALO
    size = width**2
    ring = width + 1  # how far the flat array must go on past a site, to hold its neighbours
    last = model.strategies - 1
    for i in range(0, size, WIDE):
        own = load(sites, i, WIDE)
        code = astype(1 << astype(own, u32) * BITS_A_COUNT, u16)
        store(codes, i, where(own >= last, 0, code))  # its count follows from the others
    for i in range(ring, size - ring, WIDE):
        group = load(codes, i + members[0], WIDE)
        for k in range(1, len(members)):
            group = group + load(codes, i + members[k], WIDE)
        store(buffers.groups, i, group)
        store(mixed, i, astype(group != load(codes, i, WIDE) * len(members), u8))
    if model.may_fail:  # every payoff is then looked at
        mixed[:] = 1
    _dilate(members, mixed, buffers.needs_fitness, 2 * ring, size - 2 * ring)
    _dilate(members, buffers.needs_fitness, buffers.needs_payoffs, ring, size - ring)


@inner
def _dilate(members: Shifts, marks: np.ndarray, dilated: np.ndarray, begin: int, end: int) -> None:
    """Mark each site in whose group some member has a mark."""
    for i in range(begin, end, WIDE):
        beside = load(marks, i + members[0], WIDE)
        for k in range(1, len(members)):
            beside = beside | load(marks, i + members[k], WIDE)
        store(dilated, i, beside)


@inner
def _payoffs_are_finite(model: Model, buffers: Buffers) -> bool:
    side = model.side
    width = side + 2 * HALO
    finite = True
    for row in range(HALO * width + HALO, (HALO + side) * width, width):
        for i in range(row, row + side):
            finite &= np.isfinite(buffers.log_fitness[i])
    return finite


@inner
def _list_blocks(marks: np.ndarray, begin: int, end: int, blocks: np.ndarray) -> int:
    """Write down where each block with a mark begins, and count them, with no branch."""
    count = 0
    for i in range(begin, end, BLOCK):
        blocks[u64(count)] = i
        count += first_true(load(marks, i, BLOCK) != 0) < BLOCK
    return count


@inner
def _score(model: Model, buffers: Buffers) -> None:
    """Look up the payoffs in each group, and add them up to each site's fitness, where needed."""
    members = model.members
    blocks = buffers.blocks
    game_payoffs = buffers.game_payoffs
    width = model.side + 2 * HALO
    ring = width + 1
    end = width**2 - ring
    for i in blocks[: _list_blocks(buffers.needs_payoffs, ring, end, blocks)]:
        for k in range(BLOCK):
            row = load(model.table, ROW * buffers.groups[u64(i + k)], ROW)
            store(game_payoffs, ROW * (i + k), row)
    for i in blocks[: _list_blocks(buffers.needs_fitness, 2 * ring, end - ring, blocks)]:
        sums = load(game_payoffs, ROW * (i + members[0]), ROWS)
        for k in range(1, len(members)):
            sums = sums + load(game_payoffs, ROW * (i + members[k]), ROWS)
        log = _entries(sums * model.scale, astype(load(buffers.sites, i, BLOCK), u32))
        store(buffers.log_fitness, i, log)
        whole = floor(log)
        store(buffers.fitness_bits, i, view(_exp2(log - whole), u32) + _exponent_bits(whole))


@inner
def _entries(rows: Vector, columns: Vector) -> Vector:
    """From each `ROW`, the entry in its column."""
    low = where(columns < 1, strided(rows, 0, ROW), strided(rows, 1, ROW))
    high = where(columns < 3, strided(rows, 2, ROW), strided(rows, 3, ROW))
    return where(columns < 2, low, high)


@inner
def _exp2(fraction: Vector) -> Vector:
    """`2 ** fraction` for numbers from 0 to 1, by the polynomial of `expf` in Moshier's Cephes.

    XLA uses the same, so the two round alike.
    """
    natural = fraction * np.log(2)
    doubled = floor(natural * (1 / np.log(2)) + 0.5)
    # The two constants add up to log(2), and the first is exact in a float32.
    x = natural - 0.693359375 * doubled + 2.12194440e-4 * doubled
    series = (x * 1.9875691500e-4 + 1.3981999507e-3) * x + 8.3334519073e-3
    series = ((series * x + 4.1665795894e-2) * x + 1.6666665459e-1) * x + 0.5
    return (1 + (series * (x * x) + x)) * (1 + doubled)


@inner
def _exponent_bits(whole: Vector) -> Vector:
    """As in `stencil_rules`."""
    remainder = whole - EXPONENT_PERIOD * floor(whole * (1 / EXPONENT_PERIOD))
    return view(remainder + 2**MANTISSA_BITS, u32) << MANTISSA_BITS


@inner
def _four_rounds(a: Vector, b: Vector, rotations: Shifts) -> tuple[Vector, Vector]:
    for k in range(4):
        a = a + b
        b = ((b << rotations[k]) | (b >> 32 - rotations[k])) ^ a
    return a, b


@inner
def _draw(buffers: Buffers, key: np.ndarray, counter: int, length: int) -> None:
    """`threefry.threefry` for the counters from `counter` on."""
    first = key[0]
    second = key[1]
    third = first ^ second ^ PARITY
    odd = ROTATIONS[0]
    even = ROTATIONS[1]
    for i in range(0, length, WIDE):
        counters = load(buffers.counters, i, WIDE)
        a, b = _four_rounds(counters + counter + first, counters * 0 + second, odd)
        a, b = _four_rounds(a + second, b + (third + 1), even)
        a, b = _four_rounds(a + third, b + (first + 2), odd)
        a, b = _four_rounds(a + first, b + (second + 3), even)
        a, b = _four_rounds(a + second, b + (third + 4), odd)
        store(buffers.parent_draws, i, a + third)
        store(buffers.mutation_draws, i, b + (first + 5) >> 1)


@inner
def _reproduce(model: Model, buffers: Buffers, begin: int, length: int) -> None:
    """The choice of `stencil_rules.by_fitness`, in the blocks that have a mixed group."""
    sites = buffers.sites
    log_fitness = buffers.log_fitness
    parents = model.parents
    end = begin + length
    _copy(sites, begin, buffers.children, begin, length)
    for i in buffers.blocks[: _list_blocks(buffers.mixed, begin, end, buffers.blocks)]:
        top = load(log_fitness, i + parents[0], BLOCK)
        for k in range(1, len(parents)):
            log = load(log_fitness, i + parents[k], BLOCK)
            top = where(top < log, log, top)
        top = floor(top)
        cumulative = _weight(buffers, i + parents[0], top)
        total = cumulative
        for k in range(1, len(parents)):
            total = total + _weight(buffers, i + parents[k], top)
        words = load(buffers.parent_draws, i - begin, BLOCK)
        uniform = (astype(words >> 9, f32) + 0.5) * 2.0**-23  # as `threefry.to_unit` gives
        parent = astype(load(sites, i + parents[0], BLOCK), u32)
        for k in range(1, len(parents)):
            candidate = astype(load(sites, i + parents[k], BLOCK), u32)
            parent = where(uniform * total >= cumulative, candidate, parent)
            cumulative = cumulative + _weight(buffers, i + parents[k], top)
        store(buffers.children, i, astype(parent, u8))


@inner
def _weight(buffers: Buffers, i: int, top: Vector) -> Vector:
    weight = view(load(buffers.fitness_bits, i, BLOCK) - _exponent_bits(top), f32)
    return where(load(buffers.log_fitness, i, BLOCK) < top - NEGLIGIBLE_LOG2, 0, weight)


@inner
def _mutate(buffers: Buffers, begin: int, length: int, thresholds: np.ndarray) -> None:
    """Mutate as a `Stencil` does, but visit only the sites whose draw is below some threshold."""
    n = len(thresholds)
    highest = u32(0)
    for parent in range(n):
        highest = max(highest, thresholds[parent, 0])
    i = 0
    while i < length:
        lane = first_true(load(buffers.mutation_draws, i, WIDE) < highest)
        if lane == WIDE:
            i += WIDE
            continue
        i += lane
        parent = buffers.children[begin + i]
        child = parent
        for shift in range(n - 1):
            child += buffers.mutation_draws[i] < thresholds[parent, shift]
        if i < length:
            buffers.children[begin + i] = child - n if child >= n else child
        i += 1
