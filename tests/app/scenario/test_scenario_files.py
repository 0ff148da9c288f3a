"""Scenario and plant files as people save and type them."""

import json
import logging

import pytest

from d3lmpc.scenario.load import dump_scenario, load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError

CLEAN = """# Süd
topology:
  kind: ring
  n: 10
controller: {tolerance: 0.0001}
subsystems:
  s1: {cost: {q: 2}}
  s2: {cost: {q: 2}}
"""


@pytest.fixture
def load(tmp_path):
    def load(content, arguments=None):
        path = tmp_path / "rig.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(str(path), arguments)

    return load


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        f"---\n{CLEAN}...\n",
        CLEAN.replace("  ", "\u00a0\u00a0"),
        CLEAN.replace("0.0001", "1e-4"),
        CLEAN.replace("10", "010"),
        CLEAN.replace("10", '"10"'),
        CLEAN + "    # nothing yet\nlimits:\nhosts:\ndata:\n  columns:\n",
        CLEAN.replace("{q: 2}}", "{q: 2}, limits: }"),
        CLEAN.replace("s1:", "s1: &own").replace("s2: {cost: {q: 2}}", "s2: *own"),
        CLEAN.replace("s1:", "s1: &own").replace("s2: {cost: {q: 2}}", "s2: {<<: *own}"),
    ],
)
def test_each_form_gives_the_clean_scenario(load, content):
    assert load(content).model_dump() == load(CLEAN).model_dump()


def test_names_that_yaml_would_convert_stay_text(load, tmp_path):
    scenario = load("data: {file: 2026-01-31, columns: {time: 1:30}}\nhosts: {no: [], 7: []}")
    assert scenario.data.file == [tmp_path / "2026-01-31"]
    assert scenario.data.columns == {"time": "1:30"}
    assert list(scenario.hosts) == ["no", "7"]


def test_a_dumped_scenario_reads_back_the_same(load, tmp_path):
    arguments = {"data.columns.s0.x0": "'010'", "data.columns.s0.u0": "2"}
    scenario = load(CLEAN + "data: {file: [a.csv, b.csv], columns: {time: null}}", arguments)
    assert scenario.data.columns == {"time": None, "s0.x0": "010", "s0.u0": 2}
    assert load(dump_scenario(scenario, tmp_path)) == scenario


@pytest.mark.parametrize("name", ["log.csv", "./~/log.csv", "../log.csv", "link/../log.csv"])
@pytest.mark.parametrize("out", [".", "runs/a", "link", "link/b"])
def test_a_dumped_path_is_relative_and_leads_to_the_same_file(load, tmp_path, name, out):
    (tmp_path / "far" / "away").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far" / "away")
    (folder := tmp_path / out).mkdir(parents=True, exist_ok=True)
    text = dump_scenario(load(f"data: {{file: {name}}}"), folder)
    (folder / "dumped.yaml").write_text(text)
    (found,) = load_scenario(str(folder / "dumped.yaml")).data.file
    assert found.resolve() == (tmp_path / name).resolve()
    assert str(tmp_path) not in text


def test_an_argument_changes_only_its_own_use_of_an_alias(load):
    text = "subsystems: {s1: &own {cost: {q: 2}}, s2: *own}"
    own = load(text, {"subsystems.s1.cost.q": "5"}).subsystems
    assert (own["s1"].cost.q, own["s2"].cost.q) == (5, 2)


def test_an_empty_file_gives_the_defaults_and_says_so(load, notes):
    assert load("# later\n").steps == 30
    assert "is empty" in notes()[0]


def doubling(first, twice):
    return f"a0: &a0 {first}\n" + "".join(
        f"a{k + 1}: &a{k + 1} {twice.replace('@', f'*a{k}')}\n" for k in range(40)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("steps: 3\nperiod: 1\nsteps: 4", "line 3: the key steps is given twice"),
        ("topology:\n\tn: 3", "line 2: .*indent with spaces"),
        ("cost: {q: [1, 2}\nsteps: 3", "line 1: expected ',' or ']'"),
        ('data: {file: "C:\\users\\log.csv"}', "single quotes"),
        ("```yaml\nsteps: 3\n```", "line 1: .*remove the code fence"),
        ("steps: 3\n---\nsteps: 4", "line 2: .*another document"),
        ("- steps: 3", "must hold keys and values"),
        ("stepz: 3", "unknown key stepz; did you mean steps?"),
        ("subsystems: {s1: {cost: {Q: 1}}}", r"subsystems.s1.cost.Q; did you mean q\?"),
        ("period: 0,2", "period: should be a valid number.*'0,2'"),
        ("period: 1:30.0", "period: should be a valid number"),
        ("period: .nan", "period"),
        ("steps: yes", "steps: expected a number, not true"),
        ("steps:", "steps: should be a valid integer"),
        ("topology: chain", "topology: should hold keys and values"),
        ("data: {file: 7}", "data.file: expected a path or a list of paths"),
        ("data: {file: a.csv, columns: {s0.u0: on}}", "expected a heading in quotes"),
        ("steps: !!python/object/apply:len [[1]]", "line 1: the tag !!python.* is not allowed"),
        ("steps: !!bool maybe", "is not YAML"),
        ("? [1]\n: 2", "a key must be plain text"),
        ("steps: \x01", "is not YAML"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        ("a: " + "[" * 5000, "nested too deeply"),
        ("a: &a [*a]", "nested too deeply"),
        (doubling("[1]", "[@, @]"), "expands to over"),
        (doubling("{k: 1}", "{<<: [@, @]}"), "expands to over"),
        ("#" * 2**23 + "\n", "bytes; the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_scenario_is_refused_by_its_cause(load, content, message):
    with pytest.raises(InputError, match=f"rig.yaml.*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("source", "message"),
    [("case39.m", "kind: file"), ("~nobody-here/a.yaml", "cannot read"), ("x" * 300, "neither")],
)
def test_what_is_no_scenario_is_named(source, message):
    with pytest.raises(InputError, match=message):
        load_scenario(source)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_plant_file_is_read_in_any_unicode_encoding(load, tmp_path, encoding):
    plant = {"A": [[0.5]], "B": [[2]], "x0": [3], "state_dims": [1], "input_dims": [1]}
    (tmp_path / "plant.json").write_bytes(json.dumps(plant).encode(encoding))
    read = Problem(load("plant: {kind: linear, file: plant.json}")).plant
    assert (read.a[0, 0], read.b[0, 0], read.x0[0]) == (0.5, 2, 3)


@pytest.mark.parametrize(
    ("keys", "given", "follows", "noted"),
    [
        ({"plant.kind": "external"}, "true", True, False),
        ({"plant.kind": "external", "ros.use_sim_time": "true"}, "False", False, False),
        ({}, "false", False, False),
        ({}, "true", False, True),
        ({"plant.kind": "external", "clock": "realtime", "modbus.port": "1"}, "True", False, True),
    ],
)
def test_use_sim_time_is_taken_where_the_plant_can_follow_it(notes, keys, given, follows, noted):
    assert load_scenario("chain", keys | {"use_sim_time": given}).ros.use_sim_time == follows
    assert ["has no effect" in text for text in notes(logging.INFO)] == [True] * noted


def test_use_sim_time_must_be_true_or_false():
    with pytest.raises(InputError, match=r"use_sim_time: .* not 'maybe'"):
        load_scenario("chain", {"use_sim_time": "maybe"})
