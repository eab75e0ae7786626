"""The lattice's step for a parent chosen by fitness, with uniform patches skipped.

Where a site and its neighbours all play the same, the choice of parent cannot matter, and nor can
the payoffs behind it. The random numbers are counter-based, so leaving those draws out changes no
other. The layout and the arithmetic are those of `stencils`, so that both give the same sites.
"""

from typing import NamedTuple

import numpy as np

from replijax._core.threefry import PARITY, ROTATIONS
from replijax.populations.structured._kernels.compiling import compiled, inner
from replijax.populations.structured._kernels.simd import (
    REGISTER_BYTES,
    Lanes,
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
from replijax.populations.structured._kernels.stencils import BITS_A_COUNT, HALO

BLOCK = REGISTER_BYTES // 4  # sites are skipped this many at a time
WIDE = 4 * BLOCK  # lanes where nothing is skipped, as a round of Threefry waits for the last
PIECE = 2048  # the sites whose random numbers are held at once, in the first cache
ROW = 4  # lanes for a site's strategies
ROWS = BLOCK * ROW
f32, u8, u16, u32, u64 = np.float32, np.uint8, np.uint16, np.uint32, np.uint64
Shifts = tuple[int, ...]


class Sheets(NamedTuple):
    """The working arrays: flat, with the halo, and with room at the end for lanes to overrun."""

    sites: np.ndarray
    children: np.ndarray
    codes: np.ndarray  # a strategy as a count of one, packed as a composition is
    groups: np.ndarray  # the packed composition of the group around each site
    contested: np.ndarray  # whether that group is mixed
    needed: np.ndarray  # whether a site could be the parent of a contested one
    played: np.ndarray  # whether such a site is in the group around this one
    offered: np.ndarray  # a `ROW` for each site: what each strategy earns in its group
    logs: np.ndarray  # of fitness, to base 2
    wrapped: np.ndarray  # as `stencil_rules.wrapped_bits` gives
    blocks: np.ndarray  # the first site of each block that a pass is to visit
    counters: np.ndarray  # 0, 1, 2 and so on. These last three are one piece long
    picks: np.ndarray
    lucks: np.ndarray


class Model(NamedTuple):
    """One lattice's parameters."""

    offers: np.ndarray  # a `ROW` for each packed composition: what each strategy earns there
    scale: np.float32  # from a sum of payoffs to `logs`
    side: int
    strategies: int
    members: Shifts  # from a site to those of its group, row by row
    parents: Shifts  # and to those that it may copy
    may_fail: bool  # whether some payoff is too large to be sure of a finite sum


@compiled
def advance(
    model: Model,
    sheets: Sheets,
    keys: np.ndarray,
    thresholds: np.ndarray,
    records: np.ndarray,
    sums: np.ndarray,
) -> bool:
    """Take a step for each key, and add the frequencies to the row of `sums` that `records` names.

    Gives False if a payoff was not finite.
    """
    side, width = model.side, model.side + 2 * HALO
    for step in range(len(keys)):
        _wrap(sheets.sites, side)
        _find_contests(model, sheets)
        _score(model, sheets)
        if model.may_fail and not _payoffs_are_finite(model, sheets):
            return False
        first = HALO * width + HALO
        end = first + side * width - 2 * HALO
        for begin in range(first, end, PIECE):
            length = min(PIECE, end - begin)
            _draw(sheets, keys[step], begin - first, length)
            _reproduce(model, sheets, begin, length)
            _mutate(sheets, begin, length, thresholds[step])
        _copy(sheets.children, first, sheets.sites, first, end - first)
        if records[step] >= 0:
            for strategy in range(sums.shape[1]):
                sums[records[step], strategy] += _count(sheets, side, strategy) / side**2
    return True


@inner
def _copy(source: np.ndarray, origin: int, target: np.ndarray, begin: int, length: int) -> None:
    for i in range(length):
        target[u64(begin + i)] = source[u64(origin + i)]


@inner
def _wrap(sites: np.ndarray, side: int) -> None:
    width = side + 2 * HALO
    for row in range(HALO * width, (HALO + side) * width, width):
        _copy(sites, row + side, sites, row, HALO)
        _copy(sites, row + HALO, sites, row + HALO + side, HALO)
    _copy(sites, side * width, sites, 0, HALO * width)
    _copy(sites, HALO * width, sites, (HALO + side) * width, HALO * width)


@inner
def _count(sheets: Sheets, side: int, strategy: int) -> int:
    total, width = 0, side + 2 * HALO
    for row in range(HALO * width + HALO, (HALO + side) * width, width):
        for i in range(0, side, WIDE):
            in_row = load(sheets.counters, 0, WIDE) < side - i
            total += count_true(in_row & (load(sheets.sites, row + i, WIDE) == strategy))
    return total


@inner
def _find_contests(model: Model, sheets: Sheets) -> None:
    sites, _, codes, groups, contested, needed, played = sheets[:7]
    members, ring = model.members, model.side + 2 * HALO + 1
    size, last = (ring - 1) ** 2, model.strategies - 1
    for i in range(0, size, WIDE):
        own = load(sites, i, WIDE)
        code = astype(1 << astype(own, u32) * BITS_A_COUNT, u16)
        store(codes, i, where(own >= last, 0, code))  # its count follows from the others
    for i in range(ring, size - ring, WIDE):
        group = load(codes, i + members[0], WIDE)
        for k in range(1, len(members)):
            group = group + load(codes, i + members[k], WIDE)
        store(groups, i, group)
        store(contested, i, astype(group != load(codes, i, WIDE) * len(members), u8))
    if model.may_fail:  # every payoff is then looked at
        contested[:] = 1
    _widen(members, contested, needed, 2 * ring, size - 2 * ring)
    _widen(members, needed, played, ring, size - ring)


@inner
def _widen(members: Shifts, marks: np.ndarray, wider: np.ndarray, begin: int, end: int) -> None:
    for i in range(begin, end, WIDE):
        beside = load(marks, i + members[0], WIDE)
        for k in range(1, len(members)):
            beside = beside | load(marks, i + members[k], WIDE)
        store(wider, i, beside)


@inner
def _payoffs_are_finite(model: Model, sheets: Sheets) -> bool:
    side, width, finite = model.side, model.side + 2 * HALO, True
    for row in range(HALO * width + HALO, (HALO + side) * width, width):
        for i in range(row, row + side):
            finite &= np.isfinite(sheets.logs[i])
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
def _score(model: Model, sheets: Sheets) -> None:
    ring, members, blocks = model.side + 2 * HALO + 1, model.members, sheets.blocks
    end, offered, logs = (ring - 1) ** 2 - ring, sheets.offered, sheets.logs
    for i in blocks[: _list_blocks(sheets.played, ring, end, blocks)]:
        for k in range(BLOCK):
            offers = load(model.offers, ROW * sheets.groups[u64(i + k)], ROW)
            store(offered, ROW * (i + k), offers)
    for i in blocks[: _list_blocks(sheets.needed, 2 * ring, end - ring, blocks)]:
        sums = load(offered, ROW * (i + members[0]), ROWS)
        for k in range(1, len(members)):
            sums = sums + load(offered, ROW * (i + members[k]), ROWS)
        log = _entries(sums * model.scale, astype(load(sheets.sites, i, BLOCK), u32))
        store(logs, i, log)
        store(sheets.wrapped, i, view(_exp2(log - floor(log)), u32) + _exponent_bits(floor(log)))


@inner
def _entries(rows: Lanes, places: Lanes) -> Lanes:
    """From each `ROW`, the entry at its place."""
    low = where(places < 1, strided(rows, 0, ROW), strided(rows, 1, ROW))
    high = where(places < 3, strided(rows, 2, ROW), strided(rows, 3, ROW))
    return where(places < 2, low, high)


@inner
def _exp2(fraction: Lanes) -> Lanes:
    """For numbers from 0 to 1. XLA uses this polynomial of Moshier's, so the two round alike."""
    natural = fraction * np.log(2)
    doubled = floor(natural * (1 / np.log(2)) + 0.5)
    x = natural - 0.693359375 * doubled + 2.12194440e-4 * doubled
    series = (x * 1.9875691500e-4 + 1.3981999507e-3) * x + 8.3334519073e-3
    series = ((series * x + 4.1665795894e-2) * x + 1.6666665459e-1) * x + 0.5
    return (1 + (series * (x * x) + x)) * (1 + doubled)


@inner
def _exponent_bits(whole: Lanes) -> Lanes:
    return view(whole - 512 * floor(whole * (1 / 512)) + 2**23, u32) << 23


@inner
def _four_rounds(a: Lanes, b: Lanes, turns: Shifts) -> tuple[Lanes, Lanes]:
    for k in range(4):
        a = a + b
        b = ((b << turns[k]) | (b >> 32 - turns[k])) ^ a
    return a, b


@inner
def _draw(sheets: Sheets, key: np.ndarray, counter: int, length: int) -> None:
    """`threefry.threefry` for the counters from `counter` on."""
    first, second = key[0], key[1]
    third, odd, even = first ^ second ^ PARITY, ROTATIONS[0], ROTATIONS[1]
    for i in range(0, length, WIDE):
        counters = load(sheets.counters, i, WIDE)
        a, b = _four_rounds(counters + counter + first, counters * 0 + second, odd)
        a, b = _four_rounds(a + second, b + (third + 1), even)
        a, b = _four_rounds(a + third, b + (first + 2), odd)
        a, b = _four_rounds(a + first, b + (second + 3), even)
        a, b = _four_rounds(a + second, b + (third + 4), odd)
        store(sheets.picks, i, a + third)
        store(sheets.lucks, i, b + (first + 5) >> 1)


@inner
def _reproduce(model: Model, sheets: Sheets, begin: int, length: int) -> None:
    """`stencil_rules.by_fitness`, where it matters."""
    sites, logs, parents, end = sheets.sites, sheets.logs, model.parents, begin + length
    _copy(sites, begin, sheets.children, begin, length)
    for i in sheets.blocks[: _list_blocks(sheets.contested, begin, end, sheets.blocks)]:
        top = load(logs, i + parents[0], BLOCK)
        for k in range(1, len(parents)):
            log = load(logs, i + parents[k], BLOCK)
            top = where(top < log, log, top)
        top = floor(top)
        total = passed = _weight(sheets, i + parents[0], top)
        for k in range(1, len(parents)):
            total = total + _weight(sheets, i + parents[k], top)
        uniform = (astype(load(sheets.picks, i - begin, BLOCK) >> 9, f32) + 0.5) * 2.0**-23
        parent = astype(load(sites, i + parents[0], BLOCK), u32)
        for k in range(1, len(parents)):
            candidate = astype(load(sites, i + parents[k], BLOCK), u32)
            parent = where(uniform * total >= passed, candidate, parent)
            passed = passed + _weight(sheets, i + parents[k], top)
        store(sheets.children, i, astype(parent, u8))


@inner
def _weight(sheets: Sheets, i: int, top: Lanes) -> Lanes:
    weight = view(load(sheets.wrapped, i, BLOCK) - _exponent_bits(top), f32)
    return where(load(sheets.logs, i, BLOCK) < top - 32, 0, weight)


@inner
def _mutate(sheets: Sheets, begin: int, length: int, thresholds: np.ndarray) -> None:
    n, most, i = len(thresholds), u32(0), 0
    for parent in range(n):
        most = max(most, thresholds[parent, 0])
    while i < length:
        lucky = first_true(load(sheets.lucks, i, WIDE) < most)
        if lucky == WIDE:
            i += WIDE
            continue
        i += lucky
        parent = child = sheets.children[begin + i]
        for moves in range(n - 1):
            child += sheets.lucks[i] < thresholds[parent, moves]
        if i < length:
            sheets.children[begin + i] = child - n if child >= n else child
        i += 1
