"""The scenarios of the pages on hardware. Their hosts are replaced, and never contacted."""

import re

import pytest
import yaml

from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from support.modbus_servers import SunSpecUnit, Unit
from support.outside_data import ROOT


def examples(page):
    text = (ROOT / "docs" / page).read_text()
    return [yaml.safe_load(block) for block in re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)]


def wire(modbus, example, unit):
    keys = {key: value for key, value in example["modbus"].items() if key != "host"}
    modbus.connect(unit, period=example["period"], limits=example["limits"], **keys)


@pytest.mark.parametrize(
    "example", examples("hardware.md") + examples("modbus.md") + examples("robots.md")
)
def test_every_example_is_accepted(example):
    problem = Problem(validated(Scenario, example, "example"))
    wiring = Wiring(problem)
    wiring.check_here()
    assert {name for kind in wiring.kinds.values() for name in kind.parameters} == set(
        problem.network.names
    )


def test_the_example_by_name_draws_power_when_asked_to(modbus):
    values = {"701.W": 7, "701.W_SF": 0, "701.Hz": 4998, "701.Hz_SF": -2, "704.WSet_SF": 0}
    unit = SunSpecUnit((1, 701, 704), values | {f"704.WSet{p}": 0 for p in ("", "Ena", "RvrtTms")})
    wire(modbus, examples("modbus.md")[0], unit)
    modbus.until(lambda readings: readings[0].x == pytest.approx([7, -0.02]), u=-2.0)
    assert (unit["704.WSet"], unit["704.WSetRvrtTms"], unit["704.WSetEna"]) == (-2, 5, 1)


def test_the_example_by_address_leaves_its_device_unlimited(modbus):
    unit = Unit(dict.fromkeys([*range(3010, 3014), *range(4000, 4005)], 0))
    wire(modbus, examples("modbus.md")[1], unit)
    modbus.until(lambda readings: readings[0].applied == [40], u=40.0)
    modbus.end()
    assert [unit.words[address] for address in range(4000, 4005)] == [1000, 0, 0, 10, 1]
