"""Reads an edge list: a table with a row for each edge."""

import re
import unicodedata
from pathlib import Path

import networkx as nx

from d3lmpc.files.csv_files import CsvFile, Row, folded
from d3lmpc_core.errors import InputError

_NOUN = r"[ _-]?(node|bus|id)?"
_SOURCE = re.compile(rf"(source|src|from){_NOUN}|f[ _]?bus")
_TARGET = re.compile(rf"(target|dst|dest|destination|to){_NOUN}|t[ _]?bus")
_CURE = "head the two columns with source and target"


def read_edge_list(path: Path, most_bytes: int, directed: bool) -> nx.Graph:
    """Nodes are labels, in natural order so that the order of the rows does not matter."""
    rows = list(CsvFile(path, most_bytes))
    header = next((row for row in rows if _ends(row)), None)
    source, target = (header and _ends(header)) or (0, 1)
    start = header.line if header else 0
    rows = [row for row in rows if row.line > start and not row.comment and not _ends(row)]
    square = len(rows) > 2 and all(len(row.cells) == len(rows) for row in rows)
    if square and not header and not any(row.cells[0][:1].isalpha() for row in rows):
        raise InputError(f"{path} looks like a matrix; write a row for each edge, and {_CURE}")
    edges = []
    for row in rows:
        cells = row.cells + [""] * (max(source, target) + 1)
        if not (cells[source] and cells[target]):
            raise InputError(
                f"{path}, line {row.line}: an edge needs two labels. Join a lone node to itself"
                + f"; below a title, {_CURE}" * (header is None)
            )
        if header and any(row.cells[len(header.cells) :]):
            raise InputError(
                f"{path}, line {row.line}: more cells than headings; "
                "quote a label that holds the separator"
            )
        edges.append((_label(cells[source]), _label(cells[target])))
    later = {label for edge in edges[1:] for label in edge}
    if later and later.isdisjoint(edges[0]) and _may_be_heading(edges[0], header, later):
        cure = "delete it, or if it is an edge, move it down" if header else _CURE
        raise InputError(
            f"{path}, line {rows[0].line}: {' and '.join(edges[0])} appear nowhere else, "
            f"so the line may hold headings or units; {cure}"
        )
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(sorted({label for edge in edges for label in edge}, key=_natural))
    graph.add_edges_from(edges)
    return graph


def _ends(row: Row) -> tuple[int, int] | None:
    """The columns of an edge's two ends, if the row is a header."""
    source, target = (
        next((k for k, cell in enumerate(row.cells) if names.fullmatch(folded(cell))), None)
        for names in (_SOURCE, _TARGET)
    )
    return None if source is None or target is None else (source, target)


def _may_be_heading(edge: tuple[str, str], header: Row | None, later: set[str]) -> bool:
    if all(label.isdecimal() for label in edge):
        return False
    units = any(label[0] in "([-" for label in edge) or all(label.isdecimal() for label in later)
    return header is None or units


def _label(cell: str) -> str:
    """A data frame writes 7 as 7.0 once its column has held a gap."""
    return re.sub(r"^(\d+)\.0$", r"\1", " ".join(unicodedata.normalize("NFC", cell).split()))


def _natural(label: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold()), label
