"""Reading GraphML, GEXF and GML through NetworkX, around the places where it would misread them."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from replijax._core.errors import InputError
from replijax._core.files import delimited
from replijax.populations.structured.graphs import node_names
from replijax.populations.structured.graphs.graph import Graph, from_networkx, is_unweighted

MOST_DEPTH = 200  # of XML elements; a drawing with groups within groups has about 20
GEXF = "http://www.gexf.net/1.2draft"  # the version that every NetworkX reads
DECLARATION = re.compile(r"^\s*(<\?xml[^>]*\?>)?")
GML_QUIRK = re.compile(
    r'(?P<text>"[^"]*")|(?P<comment>#.*)'
    r"|(?<![\w.])(?P<mantissa>\d+)(?=[eE][-+]?\d)|(?<!\w)(?P<underscore>_)"
)
# What NetworkX's readers raise for a file that is not as they expect.
FLAWS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def read_xml(raw: bytes, weight: str | None) -> Graph:
    """The graph in a GraphML or GEXF file."""
    name = "GEXF" if b"<gexf" in raw[:2000] else "GraphML"
    with refusing_flaws(name):
        root = _parsed(raw)
    if _tag(root) not in ("graphml", "gexf"):
        raise InputError(
            f"the text is <{_tag(root):.40}>, not GraphML or GEXF; export the graph as one of "
            "those. If it is a web page, download the raw file"
        )
    _check_ends(root)
    with refusing_flaws(name):
        graph = _gexf(root) if _tag(root) == "gexf" else _graphml(root)
    return checked(graph, weight)


def read_gml(text: str, weight: str | None) -> Graph:
    """The graph in a GML file. Its nodes go by their labels if each has its own, or else by id."""
    import networkx

    plain = GML_QUIRK.sub(_as_networkx_expects, re.sub(r"\r\n?", "\n", text))
    with refusing_flaws("GML"):
        graph = networkx.parse_gml(plain.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    return checked(by_labels(graph, dict(graph.nodes(data="label"))), weight)


def _as_networkx_expects(quirk: re.Match[str]) -> str:
    if quirk["text"]:
        return quirk["text"].replace("\n", " ")
    if quirk["mantissa"]:
        return f"{quirk['mantissa']}.0"  # it would read 1e-05 as 1
    if quirk["underscore"]:
        return "x_"  # graph-tool starts some keys with an underscore, which GML forbids
    return ""


def by_labels(graph: Any, labels: dict[Any, object]) -> Any:
    """The graph with its nodes named by their labels, unless some lack one or share one."""
    import networkx

    usable = {node_names.key_of(it) for it in labels.values() if isinstance(it, str | int | float)}
    return networkx.relabel_nodes(graph, labels) if len(usable - {""}) == len(graph) else graph


def checked(graph: Any, weight: str | None) -> Graph:
    """The graph that NetworkX read. A directed one counts if each edge is listed both ways."""
    import networkx

    spellings: dict[str, object] = {}
    first = {node: spellings.setdefault(node_names.key_of(node), node) for node in graph}
    if len(spellings) < len(first):
        graph = networkx.relabel_nodes(graph, first)
    attribute = None if is_unweighted(weight) else weight
    defaults = graph.graph.get("edge_default")
    records = [data for *_, data in graph.edges(data=True)]
    for data in [*records, defaults] if isinstance(defaults, dict) else records:
        # GraphML may declare its weights as strings, and leave some empty.
        text = data.get(attribute)
        if isinstance(text, str) and not text.strip():
            del data[attribute]
        elif isinstance(text, str) and delimited.is_number(text.strip()) and "," not in text:
            data[attribute] = float(text)
    if graph.is_directed():
        arcs = {(tail, head, repr(data.get(attribute))) for tail, head, data in graph.edges.data()}
        for tail, head, value in arcs:
            if (head, tail, value) not in arcs:
                raise InputError(
                    "the graph is directed, and some edges differ from the ones back; save it as "
                    "undirected, if that is the model"
                )
        if any(graph.number_of_edges(tail, head) > 1 for tail, head, _ in arcs):
            raise InputError("the graph has parallel edges; list each edge once")
        graph = networkx.Graph(graph)
    return from_networkx(graph, weight)


@contextlib.contextmanager
def refusing_flaws(name: str) -> Iterator[None]:
    """Turn whatever a parser raises for a file in the format `name` into an InputError."""
    import networkx

    try:
        yield
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"the {name} is nested too deeply; export it again") from None
    except (ElementTree.ParseError, networkx.NetworkXException, *FLAWS) as error:
        reason = f"{error} is unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the text is not valid {name}: {reason:.200}; export it again") from None


def _parsed(raw: bytes) -> Element:
    try:
        return _tree(raw)
    except InputError:
        raise
    except (ElementTree.ParseError, LookupError, ValueError):
        # An editor may have saved it in another encoding than it declares, or added a blank line.
        return _tree(DECLARATION.sub("", delimited.decoded(raw)).encode())


def _tree(raw: bytes) -> Element:
    depth = 0
    for event, element in ElementTree.iterparse(io.BytesIO(raw), ("start", "end")):
        depth += 1 if event == "start" else -1
        if depth > MOST_DEPTH:
            raise InputError(
                f"<{_tag(element):.40}> is nested more than {MOST_DEPTH} deep, as in no graph; "
                "export it again"
            )
    return element  # the root ends last


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _check_ends(root: Element) -> None:
    """NetworkX would make up a node called None."""
    namespace = root.tag.removesuffix(_tag(root))
    for tag, required in (("node", "id"), ("edge", "source"), ("edge", "target")):
        for number, element in enumerate(root.iter(namespace + tag), 1):
            if required not in element.attrib:
                raise InputError(f"{tag} number {number} has no {required}; export it again")


def _move_to(namespace: str, root: Element) -> None:
    """Put the elements of the root's own namespace, whichever that is, into this one."""
    own = root.tag.removesuffix(_tag(root))
    for element in root.iter():
        if element.tag == own + _tag(element):
            element.tag = f"{{{namespace}}}{_tag(element)}"


def _graphml(root: Element) -> Any:
    import networkx

    _move_to("http://graphml.graphdrawing.org/xmlns", root)
    for key in root.findall("{*}key"):
        # A key with no domain serves edges too, but NetworkX would not give them its default.
        if key.get("for", "all") == "all":
            key.set("for", "edge")
    for node in root.findall(".//{*}node"):
        # NetworkX looks inside yEd's open groups only, and would drop any other inner edge.
        if node.get("yfiles.foldertype") != "group" and node.find(".//{*}edge") is not None:
            raise InputError(
                f"node {node.get('id')!r} has a graph nested in it; export the graph flat"
            )
    count = len(root.findall("{*}graph"))
    if count > 1:
        warnings.warn(f"the GraphML holds {count} graphs; the first is read", stacklevel=2)
    return networkx.read_graphml(io.BytesIO(ElementTree.tostring(root)))


def _gexf(root: Element) -> Any:
    import networkx

    _move_to(GEXF, root)
    edges = root.findall(".//{*}edge")
    for graph in root.findall("{*}graph"):
        # NetworkX refuses an edge whose own type is not the default, even if all have that type.
        default = graph.get("defaultedgetype", "undirected")
        kinds = {edge.attrib.pop("type", default).replace("mutual", "undirected") for edge in edges}
        graph.set("defaultedgetype", "undirected" if kinds <= {"undirected"} else "directed")
        graph.set("timeformat", "string")  # times play no part, so any text will do
    for edge in edges:
        edge.attrib.pop("id", None)  # of parallel edges with one id, it would keep one
    result = networkx.read_gexf(io.BytesIO(ElementTree.tostring(root)))
    result.graph["edge_default"].setdefault("weight", 1.0)  # so Gephi leaves out a weight of 1
    return result
