"""Reads which buses a MATPOWER case joins. The file is never run, and no impedance is read."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import networkx as nx

from d3lmpc.files.text_files import read_text
from d3lmpc_core.errors import InputError

# Columns of the two tables, counted from 0.
_BUS_I, _BUS_TYPE = 0, 1
_F_BUS, _T_BUS, _BR_STATUS = 0, 1, 10
_ISOLATED = 4
_ASSIGNMENT = re.compile(r"\b(?:bus|branch) ?\(([^=\n]{1,200})\)\s*=(?!=)")
_GRAPH_COLUMN = re.compile(r"\b(BUS_I|BUS_TYPE|F_BUS|T_BUS|BR_STATUS)\b|, *(:|1|2|11) *$")
_log = logging.getLogger("d3lmpc")


def read_matpower(path: Path, most_bytes: int) -> nx.Graph:
    """Bus 7 is the node `bus7`. Parallel branches are one edge."""
    code = _without_comments(read_text(path, most_bytes))
    graph, isolated = nx.Graph(), set()
    for line, (number, kind) in _table(path, code, "bus", _BUS_I, _BUS_TYPE):
        if f"bus{number}" in graph:
            raise InputError(f"{path}, line {line}: bus {number} is listed twice")
        graph.add_node(f"bus{number}")
        if kind == _ISOLATED:
            isolated.add(number)
    for line, (*ends, status) in _table(path, code, "branch", _F_BUS, _T_BUS, _BR_STATUS):
        for number in ends:
            if f"bus{number}" not in graph:
                raise InputError(f"{path}, line {line}: bus {number} is not in mpc.bus")
        if status and isolated.isdisjoint(ends):
            graph.add_edge(*(f"bus{number}" for number in ends))
    for assignment in _ASSIGNMENT.finditer(code):
        if _GRAPH_COLUMN.search(assignment[1]):
            line = code.count("\n", 0, assignment.start()) + 1
            _log.warning(
                f"{path}, line {line}: code may change the graph here, but only the tables are "
                "read; to include it, load the case in MATPOWER and write it with savecase"
            )
            break
    return graph


def _without_comments(text: str) -> str:
    """The same lines. One that continues on the next still ends in three points."""
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else re.sub(r"(\.\.\.).*|[%#].*", r"\1", line))
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)


def _table(path: Path, code: str, name: str, *columns: int) -> Iterator[tuple[int, list[int]]]:
    """Each row's line, and the whole numbers in these columns."""
    starts = list(re.finditer(rf"\b{name}\s*=[\s.]*\[", code))
    if len(starts) != 1:
        raise InputError(f"{path} must have one table mpc.{name} = [...], not {len(starts)}")
    body, closed, _ = code[starts[0].end() :].partition("]")
    if not closed or "[" in body:
        raise InputError(f"{path}: the table mpc.{name} has no closing ]")
    width, continued = 0, ""
    for line, text in enumerate(body.split("\n"), code.count("\n", 0, starts[0].end()) + 1):
        if text.endswith("..."):
            continued += text[:-3] + " "
            continue
        for cells in filter(None, map(_cells, (continued + text).split(";"))):
            width = width or max(len(cells), columns[-1] + 1)
            if len(cells) != width:
                raise InputError(f"{path}, line {line}: {len(cells)} values, not {width}")
            yield line, [_whole(cells[column], path, line) for column in columns]
        continued = ""


def _cells(row: str) -> list[str]:
    """To MATLAB, `50 / 3` and `1 - 2` are one value each, but `1 -2` is two."""
    row = re.sub(r" ?([*/^]) ?| ([-+]) ", r"\1\2", " ".join(row.split()))
    return row.replace(",", " ").split()


def _whole(cell: str, path: Path, line: int) -> int:
    try:
        if (value := float(cell)).is_integer() and value >= 0:
            return int(value)
    except ValueError:
        pass
    raise InputError(f"{path}, line {line}: {cell:.40} is no bus number, bus type or status")
