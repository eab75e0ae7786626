"""Reading Pajek's format, one section at a time.

NetworkX's `read_pajek` takes a second heading for an edge, merges nodes that share a label, and
needs every vertex listed. So each section goes to NetworkX's reader of that kind of list.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from replijax._core.errors import InputError
from replijax._core.files import delimited
from replijax.populations.structured.graphs.files import markup
from replijax.populations.structured.graphs.graph import Graph

VERTEX = re.compile(r'(?P<number>\d+)(\s+("(?P<quoted>[^"]*)"|(?P<word>\S+)).*)?')
LINKS = ("edges", "arcs", "edgeslist", "arcslist", "matrix")
NOT_THE_GRAPH = ("partition", "vector", "permutation", "cluster", "hierarchy")


class Section(NamedTuple):
    """A heading such as "*Edges", the words after it, and the lines below it."""

    kind: str
    words: list[str]
    lines: list[str]


def read(text: str, weight: str | None) -> Graph:
    """The graph in a Pajek file. Arcs count as edges if each is listed in both directions."""
    import networkx

    vertices, links = _sections(text)
    # With every edge as two arcs, the sections of both kinds fit in one graph.
    graph = networkx.MultiDiGraph()
    with markup.refusing_flaws("Pajek"):
        size = int(vertices.words[0])
        if size > len(text):
            raise InputError(f"most of its {size:,} vertices are isolated; remove such nodes")
        graph.add_nodes_from(range(1, size + 1))
        for section in links:
            graph.add_weighted_edges_from(_arcs(section, size))
    for node in graph:
        if not 1 <= node <= size:
            raise InputError(f"an edge has vertex {node}, but they are numbered from 1 to {size}")
    return markup.checked(markup.by_labels(graph, _labels(vertices, size)), weight)


def _sections(text: str) -> tuple[Section, list[Section]]:
    """The section of the vertices, and those of their links."""
    sections: list[Section] = []
    for line in delimited.lines_of(text):
        content = line.text.strip()
        if content.startswith("*"):
            kind, *words = content[1:].lower().split() or [""]
            sections.append(Section(kind, words, []))
        elif sections and not content.startswith(("%", "#")):
            sections[-1].lines.append(content)
    vertices = []
    links = []
    is_in_graph = True
    for section in sections:
        # A project file (.paj) also holds data on the nodes, such as a "*Partition". Each of those
        # has a "*Vertices" heading of its own, which is not the graph's.
        if section.kind == "network" or section.kind in NOT_THE_GRAPH:
            is_in_graph = section.kind == "network"
        elif is_in_graph and section.kind == "vertices":
            vertices.append(section)
        elif is_in_graph and section.kind in LINKS:
            links.append(section)
        elif is_in_graph and section.lines:
            raise InputError(f"Pajek has no section *{section.kind:.40}; use *Edges")
    if len(vertices) != 1 or not vertices[0].words:
        raise InputError(
            f"the Pajek file has {len(vertices)} lines *Vertices; give one, with their number"
        )
    return vertices[0], links


def _arcs(section: Section, size: int) -> list[tuple[int, int, float]]:
    """The tail, head and weight of each arc in a section. An edge is an arc each way."""
    import networkx

    if not section.lines:
        return []
    if section.kind == "matrix":
        return _matrix_arcs(section, size)
    how: dict[str, Any] = {"nodetype": int, "create_using": networkx.MultiDiGraph}
    if section.kind.endswith("list"):
        part = networkx.parse_adjlist(section.lines, **how)
    else:
        triples = [_triple(line) for line in section.lines]
        part = networkx.parse_edgelist(triples, data=[("weight", float)], **how)
    arcs = list(part.edges(data="weight", default=1.0))
    if section.kind.startswith("edges"):
        arcs += [(head, tail, value) for tail, head, value in arcs if head != tail]
    return arcs


def _triple(line: str) -> str:
    """The two vertices and the weight of a line, which may go on to say how the edge is drawn."""
    fields = line.split()
    if len(fields) < 2:
        raise InputError(f"the edge {line!r:.60} names only one vertex; list two a line")
    has_weight = len(fields) > 2 and not (len(fields) > 3 and fields[2].isalpha())
    return " ".join(fields[: 3 if has_weight else 2])


def _matrix_arcs(section: Section, size: int) -> list[tuple[int, int, float]]:
    entries = np.array(" ".join(section.lines).split(), float)
    if len(entries) != size**2:
        raise InputError(
            f"*Matrix has {len(entries):,} entries for {size:,} vertices; make it square, and list "
            "a bipartite graph under *Edges"
        )
    matrix = entries.reshape(size, size)
    return [(i + 1, j + 1, float(matrix[i, j])) for i, j in np.argwhere(matrix).tolist()]


def _labels(vertices: Section, size: int) -> dict[int, object]:
    labels: dict[int, object] = {}
    for line in vertices.lines:
        vertex = VERTEX.fullmatch(line)
        if vertex is None or not 1 <= int(vertex["number"][:18]) <= size:
            raise InputError(
                f"{line!r:.60} is none of the {size:,} vertices; give a number, then a label"
            )
        labels[int(vertex["number"])] = vertex["quoted"] or vertex["word"]
    return labels
