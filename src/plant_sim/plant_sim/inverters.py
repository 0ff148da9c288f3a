"""Grid-forming inverters on a feeder, each behind a Modbus TCP server of its own.

| Register | Type   | Meaning                                                              |
|----------|--------|----------------------------------------------------------------------|
| 100      | int16  | phase angle against the grid, rad; scale factor in 101               |
| 102      | uint32 | frequency, Hz, high word first; scale factor in 104                  |
| 106      | int16  | power set-point, kW; scale factor in 105                             |
| 107      | uint16 | seconds without a new set-point until it returns to 0; 0 means never |
"""

import asyncio
import math
import threading
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from d3lmpc_core.errors import RunError

_FIRST, _SETPOINT, _TIMER = 100, 106, 107
_ANGLE_EXPONENT, _FREQUENCY_EXPONENT, _POWER_EXPONENT = -3, -3, -2
_NOMINAL_HZ = 50.0


class Feeder:
    """Each inverter has an angle θ in rad and a frequency error f in Hz, on the wall clock:

        dθ/dt = 2π f,    m df/dt = power - d f - g θ + Σ_j k (θ_j - θ).

    m is drawn from [16, 24] kW·s/Hz; d = 2 kW/Hz, g = 15 kW/rad and k = 10 kW/rad.
    """

    def __init__(self, count: int, lines: Sequence[Sequence[int]]) -> None:
        pull, one = -15.0 * np.eye(count), np.eye(count)
        for j, i in lines:
            pull[i, [j, i]] += 10.0, -10.0
        inertia = np.random.default_rng(0).uniform(16, 24, (count, 1))
        # The powers are states that do not change, so one exponential takes a whole step.
        self._rates = np.zeros((3 * count, 3 * count))
        self._rates[:count, count : 2 * count] = 2 * math.pi * one
        self._rates[count : 2 * count] = np.hstack([pull, -2.0 * one, one]) / inertia
        self._state = np.zeros(3 * count)
        self.angles, self.frequencies, self.powers = self._state.reshape(3, count)
        # When each inverter's fallback timer runs out.
        self.expiry = np.full(count, math.inf)
        self._time = time.monotonic()

    def catch_up(self) -> None:
        now = time.monotonic()
        while self._time < now:
            until = min(now, self.expiry.min())
            self._state[:] = scipy.linalg.expm(self._rates * (until - self._time)) @ self._state
            expired, self._time = self.expiry <= until, until
            self.powers[expired], self.expiry[expired] = 0.0, math.inf


def serve_inverters(addresses: Sequence[tuple[str, int]], lines: Sequence[Sequence[int]]) -> None:
    """Serve until the process ends. A line (j, i) lets inverter j pull on inverter i."""
    feeder, loop = Feeder(len(addresses), lines), asyncio.new_event_loop()

    async def listen(index: int, host: str, port: int) -> None:
        words = SimData(_FIRST, _TIMER - _FIRST + 1, datatype=DataType.REGISTERS)
        device = SimDevice(1, words, action=partial(_access, feeder, index))
        try:
            await ModbusTcpServer(device, address=(host, port)).serve_forever(background=True)
        except RuntimeError:
            raise RunError(f"a stand-in inverter cannot listen on {host}:{port}") from None

    for index, (host, port) in enumerate(addresses):
        loop.run_until_complete(listen(index, host, port))
    threading.Thread(target=loop.run_forever, daemon=True).start()


async def _access(
    feeder: Feeder,
    index: int,
    _function: int,
    _first: int,
    address: int,
    _count: int,
    words: list[int],
    written: Any,
) -> None:
    feeder.catch_up()
    given = dict(enumerate(written or (), address))
    if _SETPOINT in given:
        signed = given[_SETPOINT] - 0x10000 * (given[_SETPOINT] >= 0x8000)
        feeder.powers[index] = signed * 10.0**_POWER_EXPONENT
        seconds = given.get(_TIMER, words[_TIMER - _FIRST])
        feeder.expiry[index] = time.monotonic() + (seconds or math.inf)
    angle = round(math.remainder(feeder.angles[index], 2 * math.pi) / 10.0**_ANGLE_EXPONENT)
    frequency = round((_NOMINAL_HZ + feeder.frequencies[index]) / 10.0**_FREQUENCY_EXPONENT)
    power = round(feeder.powers[index] / 10.0**_POWER_EXPONENT)
    measured = angle, _ANGLE_EXPONENT, frequency >> 16, frequency, _FREQUENCY_EXPONENT
    words[: _TIMER - _FIRST] = [word & 0xFFFF for word in (*measured, _POWER_EXPONENT, power)]
