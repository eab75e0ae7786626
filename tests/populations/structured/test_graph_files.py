"""Graphs in the formats that people share, checked against what NetworkX and SciPy wrote."""

import bz2
import gzip
import io
import lzma
import tarfile
import tempfile
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import replijax as rx
from replijax._core.devices import machine
from tests.populations.structured.test_edge_lists import GAME, PATH, WEIGHTED, read

WRITERS = {
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "pajek": nx.write_pajek,
    "table": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "list": lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path, index=False),
}
NAMES = ["Nan", "NA", "null", "Zoë", "Ann Lee", "C#", "#jax", "O'Hara", "a,b", "李", "x", "007"]
TRIANGLE = b"0 1\n1 2\n2 0\n"


def weights_by_name(graph):
    names = graph.labels.tolist()
    return {frozenset((names[a], names[b])): graph.matrix()[a, b] for a, b in graph.edges()}


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=8)
@given(
    names=st.lists(st.sampled_from(NAMES), min_size=4, max_size=7, unique=True),
    weights=st.lists(st.sampled_from([1, 2, 0.25, 1e-5, 1e20]), min_size=7, max_size=7),
)
def test_what_networkx_writes_is_read_back(kind, names, weights):
    edges = dict(zip(nx.utils.pairwise(names, cyclic=True), weights, strict=False))
    graph = nx.Graph((*pair, {"weight": float(it)}) for pair, it in edges.items())
    with tempfile.TemporaryDirectory() as folder:
        # With each edge listed both ways, a hashtag is seen where no comment can start.
        WRITERS[kind](graph.to_directed() if kind == "list" else graph, Path(folder, "graph"))
        found = rx.Network(GAME, Path(folder, "graph"), weight="weight")._topology
    assert weights_by_name(found) == {frozenset(pair): it for pair, it in edges.items()}


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [nx.to_scipy_sparse_array, nx.to_numpy_array])
def test_what_scipy_writes_is_read_back(tmp_path, form, symmetry):
    club = nx.karate_club_graph()
    scipy.io.mmwrite(tmp_path / "club.mtx", form(club), symmetry=symmetry)
    network = rx.Network(GAME, tmp_path / "club.mtx")
    np.testing.assert_array_equal(network._topology.matrix().toarray(), nx.to_numpy_array(club))
    assert network.replace(weight="none").graph == rx.Network(GAME, club).graph


def graphml(body, keys="", default="undirected"):
    return f'<graphml>{keys}<graph edgedefault="{default}">{body}</graph></graphml>'


def gexf(edges, default="undirected"):
    graph = f'<graph defaultedgetype="{default}"><edges>{edges}</edges></graph>'
    return f'<gexf xmlns="http://gexf.net/1.3">{graph}</gexf>'


AB = '<edge source="a" target="b"/>'
BC = '<edge source="b" target="c"><data key="w">2</data></edge>'
KEY = '<key id="w" {} attr.name="weight" attr.type="{}"><default>1.5</default></key>'
GML_NODES = "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ]"
MARKET = "%%MatrixMarket matrix coordinate"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (graphml(AB + BC, KEY.format('for="edge"', "double")), WEIGHTED),
        (graphml(AB + BC, KEY.format('for="all"', "float")), WEIGHTED),
        ("\n<?xml version='1.0'?>" + graphml(AB + BC, KEY.format("", "string")), WEIGHTED),
        (gexf(AB + '<edge source="b" target="c" weight="2"/>'), [[0, 1, 0], [1, 0, 2], [0, 2, 0]]),
        (gexf((AB + AB.replace('"a"', '"c"')).replace("/", ' type="mutual"/'), "directed"), PATH),
        (
            f'Creator "me"\n{GML_NODES} _pos "1,\n2" edge [ source 1 target 2 weight 15e-1 ]\n'
            "edge [ source 2 target 3 weight 2 ] ]",
            WEIGHTED,
        ),
        ("*Vertices 3\n*Arcs\n*Edges\n1 2 1.5\n\n2 3 2 c Blue\n", WEIGHTED),
        ('% x\n*Network n\n*Vertices 3 1\n1 "a"\n2 "a"\n*Arcs\n1 2\n2 1\n*Edges :2\n2 3', PATH),
        ("*Vertices 3\n*Edgeslist\n2 1 3\n*Partition p\n*Vertices 3\n1\n1\n2\n", PATH),
        ("*Vertices 3\n*Matrix\n0 1.5 0\n1.5 0 2\n0 2 0\n", WEIGHTED),
        ("%MatrixMarket matrix coordinate pattern symmetric\n3 3 3\n2 1\n1 2\n3 2", PATH),
        (f"{MARKET.lower()} integer symmetric\n% x\n 3 3 2\n2 1 1.5\n3 2 2\n", WEIGHTED),
        ("0 1 0\n1 0 1\n0 1 0\n", PATH),
        ("a;b;c\n0;1,5;0\n1,5;0;2\n0;2;0\n", WEIGHTED),
        (",1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0\n", PATH),
        ("a,0,1,0\nb,1,0,1\nc,0,1,0\n", PATH),
        ("Who knows whom,,,\n,c,a,b\na,,-,1.5\nb,2,1.5,-\nc,-,,2\n", WEIGHTED),
        (",a,b,c\na,,1.5,\nb,,,2\nc,,,\n", WEIGHTED),
        ('"V1" "V2" "V3"\n"1" 0 1 0\n"2" 1 0 1\n"3" 0 1 0\n', PATH),
    ],
)
def test_dialects(tmp_path, text, expected):
    graph = read(tmp_path, text, weight="weight")
    np.testing.assert_array_equal(graph.matrix().toarray(), expected)


def test_a_graph_that_networkx_read_keeps_its_default_weight():
    graph = nx.parse_graphml(graphml(AB + BC, KEY.format('for="edge"', "double")))
    assert rx.Network(GAME, graph, weight="weight")._topology.strengths.tolist() == [1.5, 3.5, 2]


def test_both_forms_of_an_accent_are_one_node_in_markup_too(tmp_path):
    text = graphml(AB.replace('"a"', '"\u00e9"') + '<edge source="c" target="e\u0301"/>')
    assert read(tmp_path, text).names.tolist() == ["\u00e9", "b", "c"]


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:bz2") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda it: zipped({"readme.html": "", "a.txt": it, "__MACOSX/._a.txt": ""}),
        lambda it: tarred({"a/README.a": b"", "a/meta.a": b"", "a/out.a": it}),
    ],
)
def test_a_packed_file_is_known_by_its_content(tmp_path, pack):
    assert read(tmp_path, pack(TRIANGLE)) == read(tmp_path, TRIANGLE)
    assert read(tmp_path, pack(graphml(AB).encode())).names.tolist() == ["a", "b"]


def test_unpacking_stops_at_what_memory_can_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "memory_bytes", lambda: 10**6)
    with pytest.raises(rx.InputError, match="more than the limit of 10,000 bytes"):
        read(tmp_path, gzip.compress(TRIANGLE * 1000))


FLAWS = [
    (graphml("<node id='a'><graph>" * 5000 + "</graph></node>" * 5000), "nested more than"),
    (gexf("<nodes><node id='a'>" * 5000 + "</node></nodes>" * 5000), "nested more than"),
    ("graph [" + " a [" * 5000 + " ]" * 5001, "GML is nested too deeply"),
    (graphml(f"<node id='g'><graph>{AB}</graph></node>"), "'g' has a graph nested"),
    (graphml('<edge source="a"/>'), "edge number 1 has no target"),
    (graphml(BC), "not valid GraphML.*no key w"),
    (graphml(AB, KEY.format("", "real")), "'real' is unknown"),
    (graphml(AB, default="directed"), "directed"),
    (graphml(AB + AB), "parallel edges"),
    (gexf(AB)[:-9], "not valid GEXF"),
    (gexf(AB.replace("/", ' id="0"/') * 2), "parallel edges"),
    (gexf(AB.replace("/", ' type="directed"/')), "directed"),
    ("<html><body/></html>", "web page"),
    (GML_NODES, "not valid GML"),
    ("graph [ node 1 ]", "not valid GML"),
    (f"{GML_NODES} directed 1 edge [ source 1 target 2 ] ]", "directed"),
    ("*Vertices 2\n*Arcs\n1 2\n", "directed"),
    ("*Vertices 2\n*Edges\n1 2\n1 2\n", "parallel edges"),
    ("*Vertices 2\n*Edges\n1 3\n", "vertex 3"),
    ("*Vertices 2\n*Edges\n1 2 x\n", "not valid Pajek"),
    ("*Vertices 3\n*Edges\n1 2\n", "node 3 is isolated"),
    ("*Vertices 99999999999\n*Edges\n1 2\n", "isolated"),
    (f"{MARKET} real general\n2 3 1\n1 2 1\n", "bipartite"),
    (f"{MARKET} real symmetric\n2 2 1\n2 1 1,5\n", "line 3 .* decimal points"),
    (f"{MARKET} real symmetric\n3 3 3\n2 1 1\n3 1 1\n", "not valid Matrix Market"),
    (f"{MARKET} real symmetric\n2 2 99999999999\n2 1 1\n", "announced"),
    (f"{MARKET} real symmetric\n9999999999 9999999999 1\n2 1 1\n", "isolated"),
    (f"{MARKET} real general\n2 2 1\n2 1 1\n", "directed"),
    (",a,b,c\na,0,1,0\nb,0,0,1\nc,1,0,0\n", "directed"),
    (",a,b,c\na,0,1,0\nb,1,0,yes\nc,0,1,0\n", "line 3 .* 'yes'"),
    (",x,y,z\na,1,1,0\nb,0,1,1\n", "bipartite"),
    ("digraph G {\na -> b\n}", "DOT"),
    ('{"nodes": [], "links": []}', "JSON"),
    (gzip.compress(TRIANGLE)[:-6], "cut short"),
    (zipped({"a.txt": TRIANGLE, "b.txt": TRIANGLE}), "holds a.txt, b.txt"),
    (zipped({"[Content_Types].xml": ""}), "workbook"),
]


@pytest.mark.parametrize(("content", "message"), FLAWS, ids=[message for _, message in FLAWS])
def test_flaws(tmp_path, content, message):
    with pytest.raises(rx.InputError, match=f"edges.txt, .*{message}"):
        read(tmp_path, content)
