"""Graphs from edge lists, GraphML and MATPOWER cases."""

import networkx as nx
import numpy as np
import pytest
from rclpy.validate_full_topic_name import validate_full_topic_name

from d3lmpc.files.graphs.names import LONGEST_NAME, ros_names
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.errors import InputError
from d3lmpc_core.topics import topic
from support.outside_data import outside

EDGES = "s2,s10\ns0,s2\ns0,s1\n"
CASE = """function s = odd
% mpc.bus = [ in a comment
s.bus = [ % type 3 is the slack ]
    7  3  50/3  0
    2, 1, Inf, -Inf;
%   3  1  0  0;
    9533  1  135 / sqrt(3) ... the row goes on
        1 - 2;
    4 1 1 -2; 5 1 0 0;
    6  4  0  0];
%{
s.branch = [1 2];
%}
s.branch = [
    7  2     0 -0.1 0 0 0 0 0 0 1;
    2  7     0  0.1 0 0 0 0 0 0 1;
    2  9533  0  0.1 0 0 0 0 0 0 1
    7  9533  0  0.1 0 0 0 0 0 0 0;
    4  5     0  0.1 0 0 0 0 0 0 1;
    5  6     0  0.1 0 0 0 0 0 0 1;
];
s.bus_name = { 'North 50%'; 'South [2]' };
s.branch(:, [BR_R BR_X]) = s.branch(:, [BR_R BR_X]) / 16;
"""


@pytest.fixture
def graph(tmp_path):
    def graph(content, name="edges.csv", **keys):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return validated(Topology, {"kind": "file", "file": name, **keys}, "", tmp_path).graph()

    return graph


def both_ways(*edges):
    return {*edges, *(edge[::-1] for edge in edges)}


@pytest.mark.parametrize(
    "content",
    [
        EDGES,
        "source,target\n" + EDGES,
        ("From;To\n" + EDGES.replace(",", ";")).replace("\n", "\r\n").encode("utf-8-sig"),
        ("SRC\tDST\n" + EDGES.replace(",", "\t")).encode("utf-16"),
        "Our network\n\nfrom bus, to bus\n" + EDGES.replace("\n", "\n,\n"),
        EDGES + "s2,s0\ns1,s1\n",
        "km,Target,Source\n" + "".join(f"1.5,{row}\n" for row in EDGES.split()),
        "# from NetworkX\n" + EDGES.replace(",", " ").replace("\n", " {}\n"),
        EDGES.replace("s", ""),
        "2.0,10\n0,2\n0.0,1\n",
    ],
)
def test_each_form_of_an_edge_list_gives_the_same_graph(graph, content):
    found = graph(content)
    assert list(found) == ["s0", "s1", "s2", "s10"]
    assert set(found.edges) == both_ways(("s0", "s1"), ("s0", "s2"), ("s2", "s10"))


def test_spellings_that_look_the_same_are_one_node(graph):
    assert list(graph("from,to\nS\u00fcd 1,a\nSu\u0308d\u00a0 1,b\n")) == ["a", "b", "Sud_1"]


def test_a_directed_edge_list_runs_from_source_to_target(graph):
    assert list(graph("to,from\nb,a\nc,c\n", directed=True).adjacency()) == [
        ("a", {"b": {}}),
        ("b", {}),
        ("c", {}),
    ]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_graphml_keeps_its_direction_order_and_labels(graph, kind):
    drawn = kind([("n1", "n0"), ("n1", "n0"), ("n0", "n2")])
    nx.set_node_attributes(drawn, {"n1": "Tank Süd", "n0": "pump", "n2": "7"}, "label")
    text = '<?xml version="1.0" encoding="ISO-8859-1"?>' + "".join(nx.generate_graphml(drawn))
    found = graph(text.replace("&#252;", "ü").encode("latin-1"), "net.GraphML")
    edges = {("Tank_Sud", "pump"), ("pump", "s7")}
    assert list(found) == ["Tank_Sud", "pump", "s7"]
    assert set(found.edges) == (edges if kind is nx.DiGraph else both_ways(*edges))


def test_a_matpower_case_gives_its_buses_and_the_branches_in_service(graph, notes):
    found = graph(CASE, "odd.m")
    assert list(found) == ["bus7", "bus2", "bus9533", "bus4", "bus5", "bus6"]
    assert set(found.edges) == both_ways(("bus7", "bus2"), ("bus2", "bus9533"), ("bus4", "bus5"))
    assert notes() == ["odd.m: subsystems: 6 (bus7 to bus6); two-way edges: 3; islands: 3"]


def test_code_that_switches_branches_is_reported(graph, notes):
    graph(CASE + "s.branch(3, BR_STATUS) = 0;\n", "odd.m")
    assert "line 24: code may change the graph" in notes()[0]


def test_odd_labels_become_valid_and_distinct_names():
    labels = ["a b", "a-b", "a_b", "A_B", "a_b_2", "../x", "=1+1", "7", "s7", "泵", "阀", "_x__y_"]
    labels += ["", "$(ls)", "x" * 300, "x" * 301, "x" * 40, "X" * 40, "Große Straße"]
    names = ros_names(labels)
    assert len({name.lower() for name in names.values()}) == len(labels)
    for name in names.values():
        assert validate_full_topic_name(topic("/d3lmpc", name, "state"))
        assert len(name) <= LONGEST_NAME
        assert all(part.isalnum() for part in name.split("_"))
    assert [names[label] for label in ("a_b", "a_b_2", "s7", "7", "Große Straße")] == [
        *("a_b", "a_b_2", "s7", "s7_2", "Grosse_Strasse")
    ]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "edges.csv holds no subsystems"),
        ("left,right\n" + EDGES, {}, "line 1: left and right appear nowhere else.*source and"),
        ("from,to\n(id),(id)\n" + EDGES, {}, "line 2.*headings or units"),
        ("0,1,0\n1,0,1\n0,1,0\n", {}, "looks like a matrix"),
        (EDGES + "s3,\n", {}, "line 4: an edge needs two labels"),
        ("from,to\nPump, north,tank\n", {}, "line 2: more cells than headings"),
        ("".join(f"{k},{k + 1}\n" for k in range(20_000)), {}, "20,001 subsystems; the limit"),
        (EDGES, {"n": 4}, "remove n"),
        (EDGES, {"seed": 1}, "remove seed"),
        (EDGES, {"kind": "ring"}, "file needs kind: file"),
        (EDGES, {"file": None}, "needs a file"),
        (EDGES, {"file": "other.csv"}, "cannot read .*other.csv"),
        (CASE, {"name": "a.m", "directed": True}, "edge list only"),
        (EDGES, {"name": "a.m"}, "must have one table mpc.bus"),
        (CASE[:420], {"name": "a.m"}, "mpc.branch has no closing"),
        (CASE.replace("4  5 ", "4  8 "), {"name": "a.m"}, "line 19: bus 8 is not in mpc.bus"),
        (CASE.replace("; 5 1", "; 4 1"), {"name": "a.m"}, "line 9: bus 4 is listed twice"),
        (CASE.replace("-0.1 0", "-0.1"), {"name": "a.m"}, "line 15: 10 values, not 11"),
        (CASE.replace("4  5 ", "4  k "), {"name": "a.m"}, "line 19: k is no bus number"),
        ("<graphml><graph>", {"name": "a.graphml"}, "not valid GraphML"),
        ("<svg/>", {"name": "a.xml"}, "not valid GraphML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', {"name": "a.graphml"}, "XML entities"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_topology_is_refused_by_its_cause(graph, content, keys, message):
    with pytest.raises(InputError, match=message):
        graph(content, **keys)


@pytest.mark.parametrize(
    ("name", "buses", "largest"),
    [
        ("pglib_opf_case14_ieee.m", 14, [11, 14, 14]),
        ("pglib_opf_case39_epri.m", 39, [13, 21, 30]),
        ("pglib_opf_case118_ieee.m", 118, [28, 49, 68]),
        ("pglib_opf_case300_ieee.m", 300, [24, 46, 75]),
        ("case1197.m", 1197, [15, 29, 62]),
    ],
)
def test_public_grids_have_their_known_buses_and_neighbourhoods(name, buses, largest):
    found = Topology(kind="file", file=outside(f"grids/{name}")).graph()
    near = nx.single_source_shortest_path_length
    assert len(found) == buses
    assert [max(len(near(found, bus, hops)) for bus in found) for hops in (2, 3, 4)] == largest


def assert_matches_the_oracle(d3lmpc, command, file):
    scenario = d3lmpc.scenario(topology={"kind": "file", "file": file})
    run = d3lmpc.run(command, scenario)
    oracle = d3lmpc.run("simulate", scenario, "solver:=centralized_model")
    assert run.summary["cost"] == pytest.approx(oracle.summary["cost"], rel=1e-4)
    assert np.abs(run.u - oracle.u).max() < 1e-3 * np.abs(oracle.u).max()
    return run


@pytest.mark.parametrize(("command", "case"), [("launch", "39_epri"), ("simulate", "118_ieee")])
def test_control_of_a_public_grid_matches_the_oracle(d3lmpc, command, case):
    assert_matches_the_oracle(d3lmpc, command, outside(f"grids/pglib_opf_case{case}.m"))


def test_odd_labels_run_over_ros_and_their_names_are_shown(d3lmpc):
    (d3lmpc.folder / "edges.csv").write_text("from,to\nPump #1,../Süd\n../Süd,plant\nplant,=2\n")
    run = assert_matches_the_oracle(d3lmpc, "launch", "edges.csv")
    assert run.output.count("'Pump #1' is named Pump_1") == 1
    assert {"Pump_1.x0", "Sud.x0", "plant.x0", "s2.x0"} <= run.rows()[0].keys()
