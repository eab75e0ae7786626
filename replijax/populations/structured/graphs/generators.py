"""Random graphs by name, as in "scale-free:1000:2"."""

import array
import dataclasses
import random

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.populations.structured.graphs.graph import Graph, from_edges

BYTES_AN_EDGE = {"scale-free": 100, "small-world": 600, "random-regular": 600}
ARGUMENTS = {
    "scale-free": ("NODES", "LINKS"),
    "small-world": ("NODES", "DEGREE", "REWIRING"),
    "random-regular": ("NODES", "DEGREE"),
}
USAGE = ", ".join(":".join([name, *arguments]) for name, arguments in ARGUMENTS.items())


def is_recipe(text: str) -> bool:
    """Whether a word names a generator, and no file."""
    return text.partition(":")[0].lower().replace("_", "-") in ARGUMENTS


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A kind of random graph. Call it with a seed."""

    kind: str
    nodes: int
    degree: int  # for a scale-free graph, the links of each new node
    rewiring: float = 0

    @staticmethod
    def of(text: str) -> "Recipe":
        """Read and check a recipe."""
        kind, *words = text.split(":")
        kind = checks.choice("generator", kind, ARGUMENTS)
        try:
            given = dict(zip(ARGUMENTS[kind], map(float, words), strict=True))
        except ValueError:
            raise InputError(f"cannot read the graph {text!r}; write one of {USAGE}") from None
        nodes = checks.whole(f"NODES in {text}", given["NODES"], 3)
        name = ARGUMENTS[kind][1]
        degree = checks.whole(f"{name} in {text}", given[name], 1, nodes - 1)
        if degree % 2 and (kind == "small-world" or (kind == "random-regular" and nodes % 2)):
            raise InputError(f"there is no graph {text}; make DEGREE even")
        checks.fits_in_memory(text, BYTES_AN_EDGE[kind] * nodes * degree, "use fewer nodes")
        rewiring = checks.real(f"REWIRING in {text}", given.get("REWIRING", 0), 0, 1)
        return Recipe(kind, nodes, degree, rewiring)

    @property
    def __name__(self) -> str:
        """The recipe as it is written, by which results name it."""
        numbers = (self.nodes, self.degree, self.rewiring)[: len(ARGUMENTS[self.kind])]
        return ":".join(map(str, (self.kind, *numbers)))

    def __call__(self, seed: int) -> object:
        """One such graph."""
        if self.kind == "scale-free":
            return _barabasi_albert(self.nodes, self.degree, seed)
        import networkx

        if self.kind == "small-world":
            return networkx.watts_strogatz_graph(self.nodes, self.degree, self.rewiring, seed)
        graph = networkx.empty_graph(self.nodes)  # so that the nodes are in order
        graph.add_edges_from(networkx.random_regular_graph(self.degree, self.nodes, seed).edges)
        return graph


def _barabasi_albert(nodes: int, links: int, seed: int) -> Graph:
    """From a clique, each new node links to `links` others, chosen in proportion to their degree.

    This is the model of Barabási and Albert (1999, Science 286:509). NetworkX has it too, but needs
    a gigabyte for a million nodes.
    """
    uniform = random.Random(seed).random  # the one method whose numbers Python never changes
    # A node is listed once for each of its edges, so a uniform draw from the list goes by degree.
    ends = array.array("i", [it for a in range(links + 1) for b in range(a) for it in (a, b)])
    for node in range(links + 1, nodes):
        chosen: dict[int, None] = {}
        while len(chosen) < links:
            chosen[ends[int(uniform() * len(ends))]] = None
        for other in chosen:
            ends.extend((node, other))
    return from_edges(np.frombuffer(ends, np.intc).reshape(-1, 2), None, range(nodes))
