"""Finding `data.columns`, and seeing the user's headings afterwards."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from benchmarks.exports import LAYOUTS, as_text, export, wide

from d3lmpc import NetworkController
from d3lmpc.results.picture import draw
from d3lmpc.scenario.load import load_scenario
from d3lmpc_core.errors import DataError
from support.tanks_log import assert_reads_back, read_back, scenario_of, tanks

LOG = tanks(300)


def refusal(log=LOG, **keys):
    """The message, and the columns that it offers to paste."""
    with pytest.raises(DataError) as error:
        read_back(log, **keys)
    text, _, block = str(error.value).partition("each guess:\n")
    return text, yaml.safe_load(block)["data"]["columns"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_without_columns_the_signals_are_listed_and_the_block_can_be_pasted(tmp_path, layout):
    keys = export(tmp_path, LOG, layout)
    text, columns = refusal(**keys | {"columns": {}})
    (line,) = (own.split() for own in text.splitlines() if own.startswith("  level_tank2 "))
    assert line[2:] == ["30", "s", f"{LOG.values[:, 3].min():g}", f"{LOG.values[:, 3].max():g}"]
    assert_reads_back(LOG, **keys | {"columns": columns})


@pytest.mark.parametrize("layout", ["wide", "long by tags", "file per device"])
def test_a_misspelt_name_is_mended_and_the_others_are_kept(tmp_path, layout):
    keys = export(tmp_path, LOG, layout) | {"columns": LOG.columns | {"s1.x1": "flw_tank2"}}
    text, columns = refusal(**keys)
    assert "flw_tank2" in text.splitlines()[0]
    assert columns == LOG.columns


@pytest.mark.parametrize("header", [[], ["Zeit", *"aabbcc"]], ids=["none", "twice"])
def test_columns_without_a_heading_of_their_own_are_offered_by_number(tmp_path, header):
    (tmp_path / "log.csv").write_bytes(as_text([header, *wide(LOG)["log"][1:]]))
    _, columns = refusal(file=tmp_path / "log.csv", columns={})
    assert_reads_back(LOG, file=tmp_path / "log.csv", columns=columns)


def test_any_heading_stays_text_in_the_block(tmp_path):
    names = ["on", "101", "a: b #c", "{x}", "\x1b[2Jnull", "!!python/none"]
    (tmp_path / "log.csv").write_bytes(as_text([["time", *names], *wide(LOG)["log"][1:]]))
    text, columns = refusal(file=tmp_path / "log.csv", columns={})
    assert (list(columns.values()), "\x1b" in text) == (names, False)


def with_units(folder, top=None):
    path = scenario_of(folder, LOG, top=top, columns=LOG.columns | {"s0.u0": "pump $_$"})
    text = (folder / "log.csv").read_text()
    (folder / "log.csv").write_text(
        text.replace("level_tank1", "level_tank1 [m]").replace("pump_tank1", "pump $_$ (W)")
    )
    return path


def test_check_shows_headings_and_units(d3lmpc):
    path = with_units(d3lmpc.folder, {"setpoint": [90, 2]})
    output = d3lmpc("check", str(path), "--out", "verdict").stdout
    low, high = LOG.values[:, 0].min(), LOG.values[:, 0].max()
    assert f"s0.x0 level_tank1 m {low:g} {high:g}" in " ".join(output.split())
    assert "s0.x0 (level_tank1, m)" in output.partition("verdict:")[2]
    verdict = json.loads((d3lmpc.folder / "verdict" / "verdict.json").read_text())
    assert verdict["headings"]["s0.u0"] == ["pump $_$", "W"]
    assert (d3lmpc.folder / "verdict" / "check.png").exists()


def test_findings_and_refusals_show_headings(tmp_path):
    controller = NetworkController.from_scenario(with_units(tmp_path))
    texts = []
    for _ in range(20):
        controller.step([60, 2, 13, 2])
        texts += [own.text for own in controller.findings]
    assert any("s0.x0 (level_tank1, m)" in text for text in texts)
    still = replace(LOG, values=np.where(np.arange(6) == 5, 7.0, LOG.values))
    with pytest.raises(DataError, match=r"s1.u0 \(pump_tank2\) never changes"):
        NetworkController.from_scenario(scenario_of(tmp_path, still))


@pytest.mark.parametrize("command", ["simulate", "launch"])
def test_a_runs_picture_and_findings_show_headings_and_its_tables_keep_their_names(d3lmpc, command):
    log = d3lmpc.run("simulate", "chain", "n:=2").path / "log.csv"
    log = log.rename(d3lmpc.folder / "rig.csv")
    log.write_text(log.read_text().replace("s1.x0", "Angle $B$ (rad)").replace("s1.u0", "Torque"))
    keys = f"data.file:={log}", "data.columns.s1.x0:=Angle $B$", "data.columns.s1.u0:=Torque"
    run = d3lmpc.run(
        command,
        "chain",
        "n:=2",
        *keys,
        "limits.u_min:=-1e-3",
        "limits.u_max:=1e-3",
        "steps:=80",
        "setpoint:=[3, 0]",
    )
    legend = draw(run.path, d3lmpc.folder / "again.png").axes[0].get_legend()
    assert r"s1.x0 (Angle \$B\$, rad)" in [own.get_text() for own in legend.get_texts()]
    assert "s1.u0 (Torque)" in (run.path / "findings.jsonl").read_text()
    assert (run.path / "trajectory.csv").read_text().startswith("time,s0.x0,s0.x1,s1.x0,")


@pytest.mark.parametrize("content", ["", "# to do\n", "{}", "---\n", "data:\ncost:\n"])
def test_an_empty_scenario_gets_a_warning(tmp_path, notes, content):
    (tmp_path / "rig.yaml").write_text(content)
    load_scenario(str(tmp_path / "rig.yaml"))
    assert "is empty, so every key has its default: the demo" in notes()[0]


def test_a_scenario_with_one_key_is_not_called_empty(tmp_path, notes):
    (tmp_path / "rig.yaml").write_text("data:\nsteps: 5\n")
    assert (load_scenario(str(tmp_path / "rig.yaml")).steps, notes()) == (5, [])
