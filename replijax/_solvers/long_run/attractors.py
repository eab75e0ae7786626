"""Grouping the long runs of many starts into attractors, and matching those from cell to cell."""

import itertools
from typing import NamedTuple

import numpy as np

from replijax._core.status import ATTRACTORS, Code
from replijax._solvers.long_run.outcome import LongRun
from replijax.spaces.flat import FlatSpace

MAX_ATTRACTORS = 64  # in one cell; more than this is a continuum
# The time average of a chaotic orbit is only a sample. Two belong to one attractor if they differ
# by less than this share of its spread.
CHAOTIC_RADIUS = 0.35
PRESENT = 1e-8  # a mean frequency above this is of a strategy that is not dying out
MOST_REJOINED = 1000  # pieces of tracks; comparing all with all is quadratic


class Found(NamedTuple):
    """Attractors, one a row: the cell of each, its number of starts, and one start's long run."""

    cell: np.ndarray
    members: np.ndarray
    state: np.ndarray  # in the space's `compressed` coordinates
    spread: np.ndarray
    code: np.ndarray
    period: np.ndarray
    family: np.ndarray  # whether it stands for a whole family of neutral orbits


def group(space: FlatSpace, ends: LongRun, cells: int, radius: float) -> tuple[Found, np.ndarray]:
    """Group each cell's long runs, given start by start. Also gives each start's row, or -1.

    In every cell at once, the first start that has no attractor yet founds one, and all others
    that ended within `radius` of it join.
    """

    # A large density counts relative to itself, and so does its swing.
    places = space.compressed(ends.frequency, axis=1)
    spreads = ends.spread / np.maximum(space.linear(ends.frequency, axis=1), 1).max(axis=1)

    def by_cell(field: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(field.reshape(-1, cells).T)

    features = [by_cell(it) for it in (*places.T, spreads)]
    any_oscillates = bool((ends.spread > 0).any())
    chaotic = by_cell(ends.code == Code.CHAOTIC)
    neutral = by_cell(ends.neutral)
    waiting = np.isin(ends.code, ATTRACTORS).reshape(-1, cells).T.copy()
    destination = np.full(waiting.shape, -1)
    parts = []
    count = 0
    for _ in range(MAX_ATTRACTORS):
        cell = np.flatnonzero(waiting.any(axis=1))
        founder = waiting[cell].argmax(axis=1)
        row = founder * cells + cell
        state = places[row]
        spread = spreads[row]
        reach = np.maximum(radius, CHAOTIC_RADIUS * spread * chaotic[cell, founder])
        joins = waiting[cell]
        for feature in features:
            joins &= np.abs(feature[cell] - feature[cell, founder][:, None]) <= reach[:, None]
        if any_oscillates:
            joins &= chaotic[cell] == chaotic[cell, founder][:, None]
            # All the neutral orbits on one face count as one family, however far apart they are.
            same_face = waiting[cell]
            for shares in itertools.compress(features, ~space.is_line):
                is_present = shares[cell] > PRESENT
                same_face &= is_present == (shares[cell, founder] > PRESENT)[:, None]
            joins |= same_face & neutral[cell] & neutral[cell, founder][:, None]
            # No one member stands for a family or for chaos, so their mean does.
            means = np.stack([np.mean(it[cell], axis=1, where=joins) for it in features], axis=1)
            is_pooled = (chaotic | neutral)[cell, founder]
            state[is_pooled] = means[is_pooled, :-1]
            spread[is_pooled] = means[is_pooled, -1]
        waiting[cell] &= ~joins
        destination[cell] += joins * (count + 1 + np.arange(len(cell)))[:, None]
        facts = (ends.code[row], ends.period[row], ends.neutral[row])
        parts.append(Found(cell, joins.sum(axis=1), state, spread, *facts))
        count += len(cell)
        if not waiting.any():
            break
    return concatenate(parts), destination


def concatenate(parts: list[Found]) -> Found:
    """Several lists of attractors as one."""
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


def match(
    found: Found, axes: list[np.ndarray], phases: np.ndarray, reach: float
) -> tuple[np.ndarray, list[list[int]]]:
    """A label for each attractor, and for each label the `phases` that its attractors are in.

    Attractors of neighbouring cells are linked into *tracks*, the closest first, up to the distance
    `reach`, and never so that one cell holds a track twice. Everything is ordered by the
    parameters' values, so the direction in which an axis runs makes no difference.
    """
    if not len(found.cell):
        return found.cell, []
    shape = [len(values) for values in axes] or [1]
    ranks = [np.argsort(np.argsort(values)) for values in axes] or [np.zeros(1, int)]
    indices = zip(ranks, np.unravel_index(found.cell, shape), strict=True)
    cell = np.ravel_multi_index([rank[index] for rank, index in indices], shape)
    order = np.lexsort([*-found.state.T[::-1], cell])
    features = np.column_stack([found.state, found.spread])[order]
    tracks = _Tracks(cell[order])
    for a, b in _links(cell[order], shape, features, reach):
        tracks.merge(a, b)

    # An attractor with a tiny basin is missed in some cells, which cuts its track into pieces.
    pieces = tracks.members()
    centres = np.array([features[piece].mean(axis=0) for piece in pieces])
    for i in range(1, min(len(pieces), MOST_REJOINED)):
        distance = np.abs(centres[:i] - centres[i]).max(axis=1)
        if distance.min() < reach / 2:
            tracks.merge(pieces[distance.argmin()][0], pieces[i][0])

    def leaders(track: np.ndarray) -> list[int]:
        return np.unique(phases[order[track]]).tolist()

    labels = np.empty(len(order), int)
    in_order = sorted(tracks.members(), key=lambda it: (leaders(it), it[0]))
    for label, track in enumerate(in_order):
        labels[order[track]] = label
    return labels, [leaders(track) for track in in_order]


def _links(
    cell: np.ndarray, shape: list[int], features: np.ndarray, reach: float
) -> list[list[int]]:
    """The pairs of attractors in adjacent cells, closest first. `cell` is sorted."""
    pairs = []
    for axis, index in enumerate(np.unravel_index(cell, shape)):
        rows = np.flatnonzero(index + 1 < shape[axis])
        neighbour = cell[rows] + int(np.prod(shape[axis + 1 :]))
        first = np.searchsorted(cell, neighbour)
        stop = np.searchsorted(cell, neighbour, "right")
        for k in range((stop - first).max(initial=0)):
            pairs.append(np.column_stack([rows, first + k])[first + k < stop])
    if not pairs:
        return []
    links = np.concatenate(pairs)
    distance = np.abs(features[links[:, 0]] - features[links[:, 1]]).max(axis=1)
    return links[np.argsort(distance, kind="stable")[: (distance <= reach).sum()]].tolist()


class _Tracks:
    """Disjoint sets of attractors (union-find), none of which has two members in one cell."""

    def __init__(self, cell: np.ndarray) -> None:
        self._parent = list(range(len(cell)))
        self._cells = [{it} for it in cell.tolist()]

    def merge(self, a: int, b: int) -> None:
        small, large = sorted((self._root(a), self._root(b)), key=lambda it: len(self._cells[it]))
        if small != large and self._cells[small].isdisjoint(self._cells[large]):
            self._parent[small] = large
            self._cells[large] |= self._cells[small]
            self._cells[small] = set()

    def members(self) -> list[np.ndarray]:
        """The attractors of each track."""
        roots = np.array([self._root(node) for node in range(len(self._parent))])
        ends = np.flatnonzero(np.diff(np.sort(roots))) + 1
        return np.split(np.argsort(roots, kind="stable"), ends)

    def _root(self, node: int) -> int:
        while self._parent[node] != node:
            node = self._parent[node]
        return node
