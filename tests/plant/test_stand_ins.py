import socket

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from plant_sim.inverters import Feeder, serve_inverters
from plant_sim.pendulums import Pendulums
from support.command import wait_for


def test_pendulum_pulls_its_neighbour_before_the_next():
    pendulums = Pendulums(3, period=0.1, seed=1)
    pendulums.place(np.array([0.3, 0, 0]), np.zeros(3))
    pendulums.advance(np.zeros(3))
    first, second, third = pendulums.velocities
    # Gravity alone gives 0.1 g sin(0.3) / length, and the spring and damping little more.
    assert -0.5 < first < -0.24
    assert 0 < 50 * third < second


def test_inverter_drops_its_set_point_when_its_timer_runs_out(monkeypatch):
    now = 0.0
    monkeypatch.setattr("plant_sim.inverters.time.monotonic", lambda: now)
    feeder = Feeder(1, [])
    feeder.powers[0], feeder.expiry[0] = 3.0, 1.0
    now = 2.5
    feeder.catch_up()

    inertia = np.random.default_rng(0).uniform(16, 24)

    def rates(t, x):
        return [2 * np.pi * x[1], (3.0 * (t < 1) - 2 * x[1] - 15 * x[0]) / inertia]

    expected = solve_ivp(rates, (0, 2.5), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert [*feeder.angles, *feeder.frequencies] == pytest.approx(expected, abs=1e-7)
    assert feeder.powers[0] == 0


def test_inverter_is_a_sunspec_device_to_sunspecs_own_client():
    with socket.create_server(("127.0.0.1", 0)) as free:
        host, port = free.getsockname()
    serve_inverters([(host, port)], [])
    device = SunSpecModbusClientDeviceTCP(1, host, port)
    device.scan()
    assert [model.model_id for model in device.model_list] == [1, 701, 704]
    (measured,), (controls,) = device.models[701], device.models[704]
    assert (measured.Hz.cvalue, measured.W.cvalue, measured.Var.value) == (50, 0, None)
    controls.WSet.cvalue, controls.WSetRvrt.cvalue, controls.WSetRvrtTms.value = 9000, -50, 1
    controls.WSetMod.value = controls.WSetEna.value = 1
    controls.write()
    wait_for(lambda: measured.read() or measured.W.cvalue > 100)
    wait_for(lambda: controls.read() or controls.WSet.cvalue == -50)
    assert controls.WSetEna.value == 0
    device.close()
