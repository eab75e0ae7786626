"""Edge lists as people save them."""

import networkx as nx
import numpy as np
import pytest

import replijax as rx

GAME = rx.games.PublicGoods()
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
WEIGHTED = [[0, 1.5, 0], [1.5, 0, 2], [0, 2, 0]]


def read(tmp_path, content, **options):
    file = tmp_path / "edges.txt"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rx.Network(GAME, file, **options)._topology


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1\n1 2\n", PATH),
        ("# from\tto\n%\n\n1\t2\r\n2\t1\r\n2\t3 # last\r\n", PATH),
        ("a,b\rb,c", PATH),
        ("source,target\na,b\nb,a\nb,c\n", PATH),
        ("node_1;node_2\na;b\nb;c\n;\n", PATH),
        ("who|whom\n10|20\n20|30\n", PATH),
        ("Friends\nfrom,to\na,b\nb,c", PATH),
        ('"Ann Lee","Bo, Jr."\n"Bo, Jr.",Cy', PATH),
        ("Ann Lee\tBo Wu\nBo Wu\tCy", PATH),
        ("  0   1\n  1 \t 2", PATH),
        ("0 1 {}\n1 2 {}", PATH),
        ("u v\nv w", PATH),
        ('"from" "to"\n"1" "a" "b"\n"2" "b" "c"', PATH),
        ("name,source,target\ne1,a,b\ne2,b,c", PATH),
        ("source,target\n1.0,2\n2.000e+00,3", PATH),
        ('"Unit #1","Ann"\n"Ann","Unit #2"', PATH),
        ("# Directed graph\n0 1\n1 0\n1 2\n2 1", PATH),
        ("a b\tb c\t{'weight': 1.5}\nb c\tc\t{'weight': np.float64(2.0)}", WEIGHTED),
        ("1 2\t1.5\n2 3\t2", WEIGHTED),
        ("a,b\n\u2003\n, # none\nb,c", PATH),
        ("hub 1\n1 2", PATH),
        ("Survey,,\n,,\nsource,target,weight\na,b,1.5\nb,c,2\n\nAsked in May,,", WEIGHTED),
        ("Survey, 2019\nBy,the club\nsource,target\na,b\nb,c", PATH),
        ("Who knows whom\na,b\nb,c", PATH),
        ("Survey 2019\n1 2\n2 3", PATH),
        ("Friends, by year\n\n1,2,1.5\n2,3,2", WEIGHTED),
        (",,from,to\n,,a,b\n,,from,to\n,,b,c", PATH),
        ("from,to\na,b\n#a,c\n#b,a\nb,c", PATH),
        ("#nodes #edges\n1 2\n#3 4\n2 3", PATH),
        ("# source target distance\n1 2 1.5\n2 3 2", WEIGHTED),
        ("% sym positive\n% 2 3 3\n1 2 1.5 1246255220\n2 3 2 1246255240", WEIGHTED),
        ("100 1 2\n101 1 3", [[0, 2, 3], [2, 0, 0], [3, 0, 0]]),
        (",0,1\n0,a,b\n1,b,c", PATH),
        ("0 1 {'weight': 1.5, 'x': 1}\n1 2 {'weight': 2}", WEIGHTED),
        ("a b 1.5\nb c 2\nc b 2.0", WEIGHTED),
        ("sep=;\nvon;nach;weight\na;b;1,5\nb;c;2", WEIGHTED),
        (",source,target,weight\n0,a,b,1.5\n1,b,c,2", WEIGHTED),
        (
            "Source,Target,Type,Id,Label,Weight\na,b,Undirected,0,,1.5\nb,c,Undirected,1,,2",
            WEIGHTED,
        ),
    ],
)
def test_layouts(tmp_path, text, expected):
    np.testing.assert_array_equal(read(tmp_path, text).matrix().toarray(), expected)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    graph = read(tmp_path, "from,to\nZoë,José\nJosé,Åke\n".encode(encoding))
    assert graph.names.tolist() == ["Zoë", "José", "Åke"]


def test_numbered_nodes_are_in_the_order_of_their_numbers(tmp_path):
    assert read(tmp_path, "10 2\n2 1\n").names.tolist() == [1, 2, 10]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\nc\n", "line 2 names only one node"),
        ("z\na,b\nb,c\n", "line 1 names only one node"),
        ("a b 1\nb a 2\n", "line 2 .* second weight.*directed"),
        ("a b -1\n", "negative weight"),
        ("a a\na b\n", "'a' has a loop"),
        ("a b 1\nb c\n", "line 2 has '' for its weight"),
        ("a b 1\nb c 0\n", "'c' is isolated"),
        ("from,to,year\na,b,1999\n", "'year' may be the weights"),
        ("Source,Target,Type\na,b,Directed\n", "directed"),
        ("0 1 0 1\n1 0 1 0\n", "4 fields"),
        ("# Directed graph\n0 1\n1 2\n", "calls the graph directed"),
        ("year,country1,country2\n1990,US,UK\n1991,UK,FR", "title the two nodes"),
        ("target,weight\na,1\nb,2", "title the two nodes"),
        ("1,2\n2,NaN\n", "line 2 names only one node"),
        ("a,b\n#N/A,b\n", "line 2 names only one node"),
        ("a;b;1,200\nb;c;1.5", "1,200 is ambiguous"),
        ("a pp b\nb pp c", "'pp' between"),
        ('"from","to"\n"a","b"\n"b",NA\n', "line 3 .* NA for the other"),
        ("1,2\n2,NA\n", "line 2 .* NA for the other"),
        ("from,to\n#jax,a\na,b\n", 'line 2 .* "#jax" in quotes'),
        ("1,1.23457E+11\n2,1.23457E+11", "spreadsheet has rounded"),
        ("1,2,1\n2,3,1\nTotal,5,2", "line 3 holds totals"),
        ("20 1 2\n40 2 3\n60 1 3\n", "times of a contact list"),
        ("1 2 1082040961\n3 2 1082155839\n", "times of a contact list"),
        ("# nothing\n", "no edges"),
        ("<graphml", "not valid GraphML"),
        (b"\x89PNG\x00\x00", "not text"),
    ],
)
def test_flaws(tmp_path, text, message):
    with pytest.raises(rx.InputError, match=f"edges.txt, .*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Nan,NA\nNA,null\nnull,Nan", ["Nan", "NA", "null"]),
        ("from,to\na,#NASA\n#NASA,#b\n#c,a", ["a", "#NASA", "#b", "#c"]),
        ("#a #b\n#b #c", ["#a", "#b", "#c"]),
        ("Zoe\u0308,Al\nAl,Bo\nBo,Zo\u00eb", ["Zoe\u0308", "Al", "Bo"]),
        ("1,100000\n1e+05,2\n2,1E5", [1, 2, 100000]),
        ("a,1e+05\n100000,b", ["a", "100000", "b"]),
        ("1E3,2E3\n2E3,10E2", ["1E3", "2E3", "10E2"]),
        ("a,b\nu,v\nc,d\nd,b", ["a", "b", "u", "v", "c", "d"]),
        ("Šárka,O\u2019Hara".encode("cp1252"), ["Šárka", "O\u2019Hara"]),
        ("% bip unweighted\n1 1\n2 1", ["left 1", "left 2", "right 1"]),
        ("% bip unweighted\n1 3\n2 3", [1, 2, 3]),
    ],
)
def test_every_name_is_a_name(tmp_path, text, names):
    assert read(tmp_path, text).names.tolist() == names


@pytest.mark.parametrize(
    "text",
    [
        "# t i j\n1 1 2\n2 2 1\n3 2 3",
        "20 1 2\n40 1 2\n60 2 3",
        "31220\t1\t2\t3B\t3B\n31240\t2\t1\t3B\t3B\n31240\t2\t3\t3B\t4A",
        "1 a b\n2 a b\n3 b c",
        "time,who,whom\n1,1,2\n2,1,2\n3,2,3",
        "source,target,timestamp\n1,2,5\n1,2,6\n2,3,7",
        "# source, target, time\n1,2,5\n1,2,6\n2,3,7",
        "2024-05-01 10:00,1,2\n2024-05-01 10:05,1,2\n2024-05-02 09:00,2,3",
    ],
)
def test_a_contact_list_has_an_edge_for_each_pair_that_met(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text).matrix().toarray(), PATH)
    assert read(tmp_path, text, weight="contacts").strengths.tolist() == [2, 3, 1]


@pytest.mark.parametrize(
    ("text", "message", "nodes"),
    [("Pupil,Friend\na,b\nb,c", "if it holds titles", 5), ("a b\n#z a\nb c", "for a comment", 3)],
)
def test_a_line_that_may_be_meant_otherwise_gets_a_warning(tmp_path, text, message, nodes):
    with pytest.warns(UserWarning, match=message):
        assert read(tmp_path, text).size == nodes


def test_a_column_is_chosen_or_ignored(tmp_path):
    text = "from,to,year\na,b,1.5\nb,c,2\n"
    np.testing.assert_array_equal(read(tmp_path, text, weight="year").matrix().toarray(), WEIGHTED)
    assert read(tmp_path, text, weight="none").weights is None


@pytest.mark.slow
def test_the_command_line_takes_files_and_generators(run, refused, tmp_path):
    nx.write_graphml(nx.karate_club_graph(), "club.graphml")
    nx.write_edgelist(nx.karate_club_graph(), "club.txt")
    line = "--game public-goods --rule fermi --schedule sequential --steps 5"
    assert run(f"simulate {line} --graph club.graphml --weight weight --out a.nc")[0] == 0
    assert run(f"simulate {line} --graph club.txt --out b.nc --snapshot-plot b.png")[0] == 0
    np.testing.assert_array_equal(rx.load("a.nc").final_state, rx.load("b.nc").final_state)
    graphs = "club.txt small-world:30:4:0.1"
    assert (
        run(f"sweep {line} --graph {graphs} --r 1 5 --replicates 2 --out c.zarr --plot c.png")[0]
        == 0
    )
    assert rx.load("c.zarr").graph.values.tolist() == graphs.split()
    (tmp_path / "own.py").write_text("def last(view):\n    return [0, 1]\n")
    output = run(
        "simulate --game public-goods --graph club.txt --rule own.py:last --nu 0 --steps 1"
    )[1]
    assert "D 1.0000" in output
    assert "no strength" in refused("sweep --graph club.txt --rule best linear --beta 2 --steps 1")
    assert "no strength" in refused("simulate --graph club.txt --rule best --beta 2")
    assert "give --graph" in refused("simulate --population network")
