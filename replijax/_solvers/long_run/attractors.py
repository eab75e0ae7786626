"""Grouping end points into attractors, and matching attractors from cell to cell."""

from typing import NamedTuple

import numpy as np

from replijax._core.status import ATTRACTORS, Code
from replijax._solvers.long_run.outcome import Fates

MAX_ATTRACTORS = 64  # in one cell; more than this is a continuum
CHAOTIC_REACH = 0.35  # of an orbit's spread
PRESENT = 1e-8


class Found(NamedTuple):
    """Attractors, one a row: the cell of each, its number of starts, and one start's fate."""

    cell: np.ndarray
    members: np.ndarray
    state: np.ndarray
    spread: np.ndarray
    code: np.ndarray
    period: np.ndarray
    family: np.ndarray  # whether it stands for a whole family of neutral orbits


def group(fates: Fates, cells: int, radius: float) -> tuple[Found, np.ndarray]:
    """Group each cell's fates, given start by start. Also gives each start's row, or -1."""

    def by_cell(field: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(field.reshape(-1, cells).T)

    features = [by_cell(it) for it in (*fates.frequency.T, fates.spread)]
    moves = bool((fates.spread > 0).any())
    chaotic, neutral = by_cell(fates.code == Code.CHAOTIC), by_cell(fates.neutral)
    waiting = np.isin(fates.code, ATTRACTORS).reshape(-1, cells).T.copy()
    destination, parts, count = np.full(waiting.shape, -1), [], 0
    for _ in range(MAX_ATTRACTORS):
        cell = np.flatnonzero(waiting.any(axis=1))
        founder = waiting[cell].argmax(axis=1)
        row = founder * cells + cell
        # The time average of a chaotic orbit is only a sample, with an error to match.
        reach = np.maximum(radius, CHAOTIC_REACH * fates.spread[row] * chaotic[cell, founder])
        joins, same_face = waiting[cell], waiting[cell]
        for feature in features:
            joins &= np.abs(feature[cell] - feature[cell, founder][:, None]) <= reach[:, None]
        state, spread = fates.frequency[row], fates.spread[row]
        if moves:
            for feature in features[:-1]:
                same_face &= (feature[cell] > PRESENT) == (feature[cell, founder] > PRESENT)[
                    :, None
                ]
            joins &= chaotic[cell] == chaotic[cell, founder][:, None]
            joins |= same_face & neutral[cell] & neutral[cell, founder][:, None]
            means = np.stack([np.mean(it[cell], axis=1, where=joins) for it in features], axis=1)
            pooled = (chaotic | neutral)[cell, founder]
            state[pooled], spread[pooled] = means[pooled, :-1], means[pooled, -1]
        waiting[cell] &= ~joins
        destination[cell] += joins * (count + 1 + np.arange(len(cell)))[:, None]
        fields = (fates.code, fates.period, fates.neutral)
        parts.append(
            Found(cell, joins.sum(axis=1), state, spread, *(field[row] for field in fields))
        )
        count += len(cell)
        if not waiting.any():
            break
    return concatenate(parts), destination


def concatenate(parts: list[Found]) -> Found:
    """Several lists of attractors as one."""
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


def match(
    found: Found, axes: list[np.ndarray], strategies: tuple[str, ...], reach: float
) -> tuple[np.ndarray, list[str]]:
    """A label for each attractor, and the labels' names.

    Attractors of neighbouring cells are linked, the closest first, up to the distance `reach`, and
    never so that one cell holds a label twice. Everything is ordered by the parameters' values,
    so the direction in which an axis runs makes no difference.
    """
    if not len(found.cell):
        return found.cell, []
    shape = [len(values) for values in axes] or [1]
    ranks = [np.argsort(np.argsort(values)) for values in axes] or [np.zeros(1, int)]
    place = [rank[i] for rank, i in zip(ranks, np.unravel_index(found.cell, shape), strict=True)]
    cell = np.ravel_multi_index(place, shape)
    order = np.lexsort([*-found.state.T[::-1], cell])
    features = np.column_stack([found.state, found.spread])[order]
    families = _Families(cell[order])
    for a, b in _links(cell[order], shape, features, reach):
        families.merge(a, b)

    def members_by_family() -> list[np.ndarray]:
        heads = np.array([families.head(node) for node in range(len(order))])
        return np.split(
            np.argsort(heads, kind="stable"), np.flatnonzero(np.diff(np.sort(heads))) + 1
        )

    # An attractor with a tiny basin is missed in some cells, which cuts its family into pieces.
    pieces = members_by_family()
    centres = np.array([features[piece].mean(axis=0) for piece in pieces])
    for i in range(1, min(len(pieces), 1000)):
        distance = np.abs(centres[:i] - centres[i]).max(axis=1)
        if distance.min() < reach / 2:
            families.merge(pieces[distance.argmin()][0], pieces[i][0])

    def leaders(piece: np.ndarray) -> list[int]:
        return np.unique(features[piece, :-1].round(6).argmax(axis=1)).tolist()

    labels, names, seen = np.empty(len(order), int), [], []
    for label, piece in enumerate(sorted(members_by_family(), key=lambda it: (leaders(it), it[0]))):
        labels[order[piece]] = label
        seen.append("/".join(strategies[i] for i in leaders(piece)))
        repeats = seen.count(seen[-1])
        names.append(seen[-1] if repeats == 1 else f"{seen[-1]} {repeats}")
    return labels, names


def _links(
    cell: np.ndarray, shape: list[int], features: np.ndarray, reach: float
) -> list[list[int]]:
    """The pairs of attractors in adjacent cells, closest first. `cell` is sorted."""
    pairs = []
    for axis, index in enumerate(np.unravel_index(cell, shape)):
        a = np.flatnonzero(index + 1 < shape[axis])
        neighbour = cell[a] + int(np.prod(shape[axis + 1 :]))
        first, stop = np.searchsorted(cell, neighbour), np.searchsorted(cell, neighbour, "right")
        for k in range((stop - first).max(initial=0)):
            pairs.append(np.column_stack([a, first + k])[first + k < stop])
    if not pairs:
        return []
    links = np.concatenate(pairs)
    distance = np.abs(features[links[:, 0]] - features[links[:, 1]]).max(axis=1)
    return links[np.argsort(distance, kind="stable")[: (distance <= reach).sum()]].tolist()


class _Families:
    """Disjoint sets of attractors, none of which has two members in one cell."""

    def __init__(self, cell: np.ndarray) -> None:
        self._parent = list(range(len(cell)))
        self._cells = [{it} for it in cell.tolist()]

    def head(self, node: int) -> int:
        while self._parent[node] != node:
            node = self._parent[node]
        return node

    def merge(self, a: int, b: int) -> None:
        small, large = self.head(a), self.head(b)
        if len(self._cells[small]) > len(self._cells[large]):
            small, large = large, small
        if small != large and self._cells[small].isdisjoint(self._cells[large]):
            self._parent[small] = large
            self._cells[large] |= self._cells[small]
            self._cells[small] = set()
