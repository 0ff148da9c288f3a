"""`d3lmpc tune`: from a log, costs and limits to a loop that works on the true plant."""

import numpy as np
import pytest
import yaml
from benchmarks.logged import Controllers, scenario_with_log
from benchmarks.rigs import Arm, Building, Pendulums, Tanks

from d3lmpc.commands.check import check
from d3lmpc.commands.tune import tune
from d3lmpc.scenario.load import dump_scenario, load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError, InputError
from support.outside_data import outside_plant
from support.plants import swing
from support.rigs import one_run

EXTERNAL = {"plant": {"kind": "external"}, "period": 0.2}


@pytest.fixture
def tuned(tmp_path):
    def problem(keys, log):
        scenario = scenario_with_log(keys, log, tmp_path / "log.csv")
        assert tune(scenario, tmp_path / "tuned.yaml", overwrite=True) == 0
        return Problem(load_scenario(str(tmp_path / "tuned.yaml")))

    return problem


def test_outside_tanks_with_two_levels(tuned):
    tanks = outside_plant("tanks").Tanks
    law = Controllers(tuned(Tanks().keys, tanks().record()))
    assert tanks().score(law) <= 750
    assert law.alarms == 0


def test_outside_building(tuned):
    building = outside_plant("building").Building()
    law = Controllers(tuned(Building().keys, building.record()[:2]))
    assert building.score(law) <= 0.065
    assert law.alarms == 0


def test_outside_arm_in_real_time(tuned):
    arm, keys = outside_plant("arm"), Arm().keys
    for own, most in zip(keys["subsystems"].values(), arm.MOST.tolist(), strict=True):
        own |= {"cost": {"r": (10 / most) ** 2}, "limits": {"u_min": -most, "u_max": most}}
    law, sent = Controllers(tuned(keys, arm.Arm().record())), [np.zeros(6)]
    assert arm.Arm().score(lambda y: sent.append(law(y)) or sent[-2]) <= 0.115
    assert law.alarms == 0


def test_the_command_keeps_every_given_key_and_says_why(d3lmpc):
    rig = Tanks(upper_levels=True)
    keys = rig.keys | {"controller": {"terminal": "none", "tolerance": 1e-3}}
    given = dump_scenario(
        scenario_with_log(keys, rig.record(), d3lmpc.folder / "log.csv"), d3lmpc.folder
    )
    (d3lmpc.folder / "rig.yaml").write_text(given)
    result = d3lmpc("tune", "rig.yaml", "controller.history:=0", "--out", "new/tuned.yaml")
    assert result.returncode == 0, result.stderr
    assert "terminal          none  as the scenario gives it" in result.stdout
    assert "horizon           40    20: " in result.stdout

    written, expected = (
        yaml.safe_load((d3lmpc.folder / "new/tuned.yaml").read_text()),
        yaml.safe_load(given),
    )
    expected["controller"] |= {"history": 0, "horizon": 40, "locality": 0}
    expected["data"]["file"] = ["../log.csv"]
    assert written == expected
    (gateway := d3lmpc.folder / "gateway").mkdir()
    for name in ("new", "log.csv"):
        (d3lmpc.folder / name).rename(gateway / name)
    problem = Problem(load_scenario(str(gateway / "new/tuned.yaml")))
    assert rig.score(rig.run(Controllers(problem))) < 600


def test_a_missing_edge_is_added(tuned):
    ring = swing(12, "ring", seed=1)
    keys = EXTERNAL | {
        "topology": {"kind": "chain", "n": 12},
        "controller": {"horizon": 5, "history": 0, "terminal": "none"},
    }
    problem = tuned(keys, one_run(ring, 0.005))
    assert set(problem.network.graph.edges) == set(ring.network.graph.edges)


@pytest.mark.parametrize(
    "subsystems", [{"topology": {"n": 7}}, {"subsystems": {f"s{i}": {} for i in range(7)}}]
)
def test_the_graph_is_found_from_the_subsystems_alone(tuned, subsystems):
    tree = swing(7, "tree", seed=1)
    keys = EXTERNAL | subsystems | {"controller": {"horizon": 5, "history": 0, "locality": 1}}
    problem = tuned(keys, one_run(tree, 0.002))
    assert set(problem.network.graph.edges) == set(tree.network.graph.edges)
    assert check(problem) == 0


def test_uncoupled_neighbours_get_the_least_locality(tuned):
    axes = [Pendulums(1, 2, 0.002).record(seed) for seed in range(5)]
    log = tuple(np.hstack(signals) for signals in zip(*axes, strict=True))
    keys = Pendulums(5, 2, 0.002).keys | {"controller": {"horizon": 5, "terminal": "none"}}
    assert tuned(keys, log).settings.locality == 0


@pytest.mark.parametrize(
    ("spoil", "lack"),
    [
        (lambda y, u: (y[:14], u[:14]), "too few samples"),
        (lambda y, u: (y, u * [1, 0]), "s1.u0 never changes"),
        (lambda y, u: (y, u[::-1]), "more dither"),
    ],
)
def test_a_log_that_cannot_serve_is_refused_by_what_it_lacks(tuned, tmp_path, spoil, lack):
    rig = Pendulums(2, 2, 0.002)
    with pytest.raises(DataError, match=lack):
        tuned(rig.keys, spoil(*rig.record()))
    assert not (tmp_path / "tuned.yaml").exists()


@pytest.mark.parametrize(("name", "message"), [("mine.yaml", "exists"), ("log.csv", r"\.yaml")])
def test_no_file_is_replaced_unasked(tmp_path, name, message):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=message):
        tune(load_scenario("chain"), tmp_path / name, overwrite=name == "log.csv")
    assert (tmp_path / name).read_text() == "mine"
