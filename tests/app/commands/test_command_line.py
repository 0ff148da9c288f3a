"""`simulate`, `plot`, and what any command refuses."""

import json

import numpy as np
import pytest

from d3lmpc.cli import main
from d3lmpc.results.picture import draw
from support.command import RunFolder
from support.plants import SATURATED, swing, to_file


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_trajectory_obeys_the_plant_at_full_precision(d3lmpc):
    plant = swing(5)
    scenario = d3lmpc.scenario(
        plant={"kind": "linear", "file": to_file(plant, d3lmpc.folder / "plant.json").name},
        cost={"q": [2, 3], "r": 0.5},
        limits=SATURATED,
        subsystems={"s3": {"limits": {"u_min": -0.1}}},
    )
    assert main(["simulate", str(scenario), "--out", "run"]) == 0
    run = RunFolder("run")
    assert np.abs(run.x[1:] - run.x[:-1] @ plant.a.T - run.u @ plant.b.T).max() < 1e-15
    assert run.columns("time").ravel() == pytest.approx(0.2 * np.arange(31))
    assert run.u.min(axis=0)[2:4] == pytest.approx([-0.3, -0.1], abs=1e-12)
    cost = (run.x**2 * np.tile([2, 3], 5)).sum() + 0.5 * (run.u**2).sum()
    assert run.summary["cost"] == pytest.approx(cost, rel=1e-12)


def test_the_picture_has_signals_with_limits_a_heat_map_and_iterations(tmp_path):
    main(["simulate", "ring", "n:=5", "limits.u_max:=0.25", "limits.x_min:=-7", "out:=run"])
    states, heat, inputs, iterations = draw(tmp_path / "run", tmp_path / "drawn.png").axes[:4]
    assert [line.get_ydata()[0] for line in (*states.lines, *inputs.lines)] == [-7, 0.25]
    assert [len(lines.get_segments()) for lines in states.collections] == [5, 5]
    assert heat.images[0].get_array().shape == (5, 31)
    assert (
        iterations.patches[0].get_data().values.tolist() == RunFolder("run").summary["iterations"]
    )
    assert main(["plot", "run", "--out", "run.pdf"]) == 0
    assert (tmp_path / "run.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_replaces_an_earlier_one_only_when_asked(tmp_path, capsys):
    words = ["simulate", "chain", "n:=2", "--out", "run"]
    main([*words, "steps:=2"])
    (tmp_path / "run" / "notes.txt").write_text("mine")
    assert main(words) == 2
    assert main([*words, "--overwrite", "data.file:=run/log.csv"]) == 2
    assert "would delete" in capsys.readouterr().err
    assert len(RunFolder("run").u) == 2
    assert main([*words, "--overwrite"]) == 0
    assert len(RunFolder("run").u) == 30
    assert (tmp_path / "run" / "notes.txt").read_text() == "mine"


def test_runs_without_a_folder_each_get_their_own(tmp_path):
    for _ in range(2):
        main(["simulate", "chain", "n:=1", "steps:=1"])
    assert len(list(tmp_path.glob("runs/chain-*/summary.json"))) == 2


@pytest.mark.parametrize("command", ["launch", "simulate"])
@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["chian"], "chian is neither a file nor one of chain"),
        (["missing.yaml"], "missing.yaml"),
        (["chain", "n=4"], "name:=value"),
        (["chain", "n:=0"], "topology.n"),
        (["chain", "n:=four"], "topology.n"),
        (["chain", "horizn:=4"], "did you mean horizon?"),
        (["chain", "controller.horizn:=4"], "unknown key controller.horizn"),
        (["chain", "solver:=magic"], "controller.solver"),
        (["chain", "cost.r:=0"], "r of s0"),
        (["chain", "cost.q:=[1,2,3]"], "q of s0"),
        (["chain", "limits.u_min:=1", "limits.u_max:=0"], "s0.u0"),
        (["chain", "limits.u_min:=0", "limits.u_max:=0"], "s0.u0 cannot be excited"),
        (["chain", "n:=4", "subsystems.s4.cost.q:=2"], "no subsystem s4"),
        (["chain", "n:=4", "processes:=5"], "processes"),
        (["chain", "data.file:=none.csv"], "none.csv"),
        (["chain", "data.file:=~lock/none.csv"], "~lock/none.csv"),
        (["chain", "plant.kind:=external"], "external plant"),
        (["chain", "n:=2", "hosts.a:=[s0]"], "s1 is on no host"),
        (["chain", "controller.terminal:=set"], "needs limits on s0"),
    ],
)
def test_bad_input_is_named_and_nothing_starts(command, words, named, capsys, tmp_path):
    assert main([command, *words]) == 2
    assert named in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"x0": [1.0]}, "x0 has shape (1,)"),
        ({"A": "text"}, "A must hold numbers"),
        ({"state_dims": [2, 2.5]}, "state_dims"),
        ({"B": np.ones((4, 2)).tolist()}, "block-diagonal"),
        ({"x0": [0, 0, 0, None]}, "x0 has an entry that is not a finite number"),
    ],
)
def test_a_wrong_plant_file_is_named(d3lmpc, change, named, capsys):
    path = to_file(swing(2), d3lmpc.folder / "plant.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert main(["launch", str(d3lmpc.scenario(plant={"kind": "linear", "file": path}))]) == 2
    message = capsys.readouterr().err
    assert "plant.json" in message
    assert named in message


def test_check_says_to_record_first_where_there_are_no_data(capsys):
    assert main(["check", "chain", "plant.kind:=external", "data.record:=true"]) == 2
    assert "no data to check yet" in capsys.readouterr().err


def test_the_oracle_is_refused_over_ros_and_plot_needs_a_run(capsys):
    assert main(["launch", "chain", "solver:=centralized_model"]) == 2
    assert "d3lmpc simulate" in capsys.readouterr().err
    assert main(["plot", "."]) == 2
    assert "not a run's folder" in capsys.readouterr().err
