"""Plans without a set-point, on a room whose heater warms up unseen."""

import numpy as np
import pytest

from d3lmpc import NetworkController, Status


class Room:
    """1,000 W hold it at 24 degrees."""

    def __init__(self):
        self.air, self.heater, self._random = 24.0, 1000.0, np.random.default_rng(0)

    def step(self, u, outside=19.0):
        self.heater += 0.75 * (u - self.heater)
        self.air += 0.2 * (outside - self.air) + 1e-3 * self.heater
        return [self.air + 0.01 * self._random.standard_normal()]


def controller(**keys):
    room, u = Room(), np.random.default_rng(1).uniform(500, 1500, (1500, 1))
    x = [[24.0], *(room.step(power) for (power,) in u)]
    return NetworkController(x, u, [], [1], [1], q=0, r=1e-6, on_mismatch="warn", **keys)


def test_a_plant_at_rest_is_planned_to_stay():
    law = controller(u_min=1000, u_max=1000, horizon=15, offset_free=False)
    law.step([24.0])
    assert law.planned_x == pytest.approx(24, abs=0.1)


@pytest.mark.parametrize("outside", [16, 21])
@pytest.mark.parametrize("history", [0, 1])
def test_a_limit_alone_is_reached_and_kept(outside, history):
    law, room, y, air = controller(u_min=0, u_max=3000, x_min=23, history=history), Room(), [24], []
    for _ in range(250):
        y = room.step(law.step(y)[0], outside)
        air.append(room.air)
        assert Status.MISMATCH not in law.status
    assert np.mean(air[-100:]) == pytest.approx(23, abs=0.03)


def test_with_the_load_estimate_turned_off_the_missed_limit_is_a_mismatch():
    law, room, y = controller(u_min=0, u_max=3000, x_min=23, offset_free=False), Room(), [24]
    findings = []
    for _ in range(60):
        y = room.step(law.step(y)[0], 16)
        findings += law.findings
    assert room.air < 22.8
    assert [found.kind for found in findings] == ["limit exceeded"]
    assert law.status == [Status.MISMATCH]
