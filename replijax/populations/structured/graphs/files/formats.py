"""Telling the format of a graph's file from its content."""

import re
from pathlib import Path

from replijax._core import checks
from replijax._core.devices import machine
from replijax._core.errors import InputError
from replijax._core.files import archives, delimited
from replijax.populations.structured.graphs.files import edge_lists, markup, matrices, pajek, sheets
from replijax.populations.structured.graphs.graph import Graph

# Reading takes from 5 to 50 bytes of memory for each byte of text, by the format.
LEAST_EXPANSION = 5
MOST_EXPANSION = 50

# The graph among an archive's files. KONECT calls it out.NAME.
GRAPH_FILE = re.compile(r"out\..*|.*\.(graphml|gexf|gml|net|paj|mtx|edges|edgelist)(\.gz)?", re.I)
COMMENTS = r"(?:\s*+(?:[#%]|//)[^\r\n]*+)*+\s*+"
GML = re.compile(COMMENTS + r'(?:\w++\s++(?:"[^"]*+"|[\d.]++)' + COMMENTS + r"){0,9}graph\s*+\[")
PAJEK = re.compile(COMMENTS + r"\*(network|vertices)\b", re.IGNORECASE)
NOT_READ = {
    "JSON": re.compile(r'\s*(\{\s*"|\[\s*[\[{])'),
    "Graphviz's DOT": re.compile(COMMENTS + r"(strict\s+)?(di)?graph\b[^\r\n{]*+\s*+\{"),
    "UCINET's DL": re.compile(r"\s*dl[\s,]+n\s*=", re.IGNORECASE),
}


def read(path: Path, weight: str | None) -> Graph:
    """The graph in a file of any known format, which may be compressed."""
    checks.fits_in_memory("reading it", LEAST_EXPANSION * path.stat().st_size, "use a smaller one")
    most_bytes = int(checks.MEMORY_SHARE * machine.memory_bytes() / MOST_EXPANSION)
    raw = archives.content_of(path, most_bytes, GRAPH_FILE)
    text = delimited.decoded(raw)
    if text.lstrip().startswith("<"):
        return markup.read_xml(raw, weight)
    if "\0" in text:
        raise InputError("the content is not text; save the edges as CSV or GraphML")
    if GML.match(text):
        return markup.read_gml(text, weight)
    if PAJEK.match(text):
        return pajek.read(text, weight)
    if matrices.is_matrix_market(text):
        return matrices.read_matrix_market(text, weight)
    for name, opening in NOT_READ.items():
        if opening.match(text):
            raise InputError(
                f"the text is {name}, which is not read; save the graph as GraphML or as an edge "
                "list, or load it with NetworkX"
            )
    sheet = sheets.sheet_of(text, weight or "weight")
    return matrices.read_adjacency(sheet.rows, weight) or edge_lists.read(sheet, weight)
