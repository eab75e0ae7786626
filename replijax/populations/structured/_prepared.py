"""Prepared starts by name, as in "stripes:C:D" or "patch:C:D:0.2".

From a random start a small lattice often loses the true winner early. In a prepared one, each
strategy has a domain of its own from which to invade.
"""

from typing import NamedTuple

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.populations.structured.graphs.complete import CompleteGraph
from replijax.populations.structured.graphs.graph import Graph

USAGE = {
    "stripes": "stripes, or stripes:FIRST:SECOND:...",
    "halves": "halves:LEFT:RIGHT",
    "patch": "patch:INSIDE:OUTSIDE, or patch:INSIDE:OUTSIDE:SHARE",
}
PATCH_SHARE = 0.1  # of the sites, unless another is given
MOST_STRIPES = 127  # so that a site's region fits one byte


class Prepared(NamedTuple):
    """The sites in regions, in each of which the strategies are drawn with its own chances."""

    regions: np.ndarray  # each site's
    chances: np.ndarray  # (region, strategy)


def is_prepared(start: object, strategies: tuple[str, ...]) -> bool:
    """Whether a start names one of these. A strategy that is called so keeps its name."""
    if not isinstance(start, str) or start.partition(":")[0].lower() not in USAGE:
        return False
    return start.lower() not in (name.lower() for name in strategies)


def read(text: str, strategies: tuple[str, ...], sites: tuple[int, ...] | Graph) -> Prepared:
    """The start that `text` names, on a lattice of this shape or on this graph."""
    kind, *words = (word.strip() for word in text.split(":"))
    kind = kind.lower()
    if kind == "stripes" and not words:
        words = list(strategies)
    share = PATCH_SHARE
    if kind == "patch" and len(words) == 3:
        share = checks.real(f"the share in {text}", _number(words.pop(), text), 0, 1)
    if not 2 <= len(words) <= (MOST_STRIPES if kind == "stripes" else 2):
        raise InputError(f"cannot read the start {text!r}; write {USAGE[kind]}")
    regions = _patch(sites, share) if kind == "patch" else _stripes(sites, len(words))
    if len(np.unique(regions)) < len(words):
        raise InputError(
            f"a part of the start {text!r} would have no site; use a larger population"
            + (", or another share" if kind == "patch" else "")
        )
    chances = np.array([_mixture(word, strategies, text) for word in words])
    return Prepared(regions.astype(np.int8), chances)


def _mixture(word: str, strategies: tuple[str, ...], text: str) -> np.ndarray:
    """The chances of the strategies in "C", "C+D" or "3*C+D"."""
    weights = np.zeros(len(strategies))
    for term in [word] if word in strategies else word.split("+"):
        factor, _, name = ("", "", term) if term in strategies else term.rpartition("*")
        column = strategies.index(checks.choice("strategy", name.strip(), strategies))
        weights[column] += checks.positive(f"a weight in {text}", _number(factor or "1", text))
    return weights / weights.sum()


def _number(word: str, text: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"in the start {text!r}, {word!r} must be a number") from None


def _stripes(sites: tuple[int, ...] | Graph, count: int) -> np.ndarray:
    """Upright bands of equal width; on a graph, equal shells around its first node."""
    if isinstance(sites, Graph):
        return _ranks_by_distance(sites) * count // sites.size
    return np.broadcast_to((np.arange(sites[-1]) * count // sites[-1]).astype(np.int8), sites)


def _patch(sites: tuple[int, ...] | Graph, share: float) -> np.ndarray:
    """Region 0 is a square in the middle; on a graph, the nodes nearest to its first node."""
    if isinstance(sites, Graph):
        return _ranks_by_distance(sites) >= round(share * sites.size)
    side = sites[0]
    width = round(side * share ** (1 / len(sites)))
    first = (side - width) // 2
    regions = np.ones(sites, np.int8)
    regions[(slice(first, first + width),) * len(sites)] = 0
    return regions


def _ranks_by_distance(graph: Graph) -> np.ndarray:
    """Each node's place in a breadth-first search from the first. Those out of reach come last."""
    if isinstance(graph, CompleteGraph):
        return np.arange(graph.size)
    from scipy.sparse.csgraph import breadth_first_order

    reached = breadth_first_order(graph.matrix(), 0, return_predecessors=False)
    order = np.append(reached, np.setdiff1d(np.arange(graph.size), reached))
    return np.argsort(order)
