"""Grid-forming inverters on a feeder, each behind a Modbus TCP server of its own.

Each has SunSpec's models 1, 701 and 704 from register 40000 on, and these registers of its own:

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
from typing import Any

import numpy as np
import scipy.linalg
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from d3lmpc_core.errors import RunError
from d3lmpc_core.numerics.arrays import Floats
from plant_sim.sunspec_image import BASE, SunSpecImage

_FIRST, _SETPOINT, _TIMER = 100, 106, 107
_ANGLE_EXPONENT, _FREQUENCY_EXPONENT, _POWER_EXPONENT = -3, -3, -2
_NOMINAL_HZ = 50.0
# Model 701 counts power in 10 W and frequency in mHz, and model 704 counts in W.
_SCALE_FACTORS = {"701.W_SF": 1, "701.Hz_SF": -3, "704.WSet_SF": 0}
_SETTINGS = ("WSet", "WSetEna", "WSetMod", "WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms")
_WATTS = 1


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
        # When each inverter's fallback timer runs out, and its power from then on.
        self.expiry, self.fallbacks = np.full(count, math.inf), np.zeros(count)
        self._pull, self._time = pull, time.monotonic()

    @property
    def delivered(self) -> Floats:
        """The power that each inverter gives to the grid and to its neighbours, in kW."""
        return -self._pull @ self.angles

    def catch_up(self) -> None:
        now = time.monotonic()
        while self._time < now:
            until = min(now, self.expiry.min())
            self._state[:] = scipy.linalg.expm(self._rates * (until - self._time)) @ self._state
            expired, self._time = self.expiry <= until, until
            self.powers[expired], self.expiry[expired] = self.fallbacks[expired], math.inf


def serve_inverters(addresses: Sequence[tuple[str, int]], lines: Sequence[Sequence[int]]) -> None:
    """Serve until the process ends. A line (j, i) lets inverter j pull on inverter i."""
    feeder, loop = Feeder(len(addresses), lines), asyncio.new_event_loop()

    async def listen(index: int, host: str, port: int) -> None:
        inverter = _Inverter(feeder, index)
        blocks = [
            SimData(_FIRST, _TIMER - _FIRST + 1, datatype=DataType.REGISTERS),
            SimData(BASE, len(inverter.image.words), datatype=DataType.REGISTERS),
        ]
        device = SimDevice(1, blocks, action=inverter.access)
        try:
            await ModbusTcpServer(device, address=(host, port)).serve_forever(background=True)
        except RuntimeError:
            raise RunError(f"a stand-in inverter cannot listen on {host}:{port}") from None

    for index, (host, port) in enumerate(addresses):
        loop.run_until_complete(listen(index, host, port))
    threading.Thread(target=loop.run_forever, daemon=True).start()


class _Inverter:
    def __init__(self, feeder: Feeder, index: int) -> None:
        self._feeder, self._index = feeder, index
        identity = {"1.Mn": "d3lmpc", "1.Md": "stand-in", "1.SN": str(index)}
        settings = {f"704.{name}": 0 for name in _SETTINGS}
        self.image = SunSpecImage((1, 701, 704), identity | _SCALE_FACTORS | settings)
        self._reverts = False

    async def access(
        self, _function: int, first: int, address: int, _count: int, words: list[int], written: Any
    ) -> None:
        """`words` are the server's own, from the address `first` on."""
        self._feeder.catch_up()
        if address < BASE:
            self._access_own(words, dict(enumerate(written or (), address)))
        else:
            self._access_sunspec(address, list(written or ()))
            words[BASE - first : BASE - first + len(self.image.words)] = self.image.words

    def _access_sunspec(self, address: int, written: list[int]) -> None:
        feeder, index, image = self._feeder, self._index, self.image
        if self._reverts and math.isinf(feeder.expiry[index]):
            image["704.WSet"], image["704.WSetEna"] = (
                image["704.WSetRvrt"],
                image["704.WSetEnaRvrt"],
            )
            self._reverts = False
        if written:
            image.words[address - BASE : address - BASE + len(written)] = written
            in_watts = image["704.WSetMod"] == _WATTS
            feeder.powers[index] = in_watts * image["704.WSetEna"] * image["704.WSet"] / 1e3
            feeder.fallbacks[index] = image["704.WSetEnaRvrt"] * image["704.WSetRvrt"] / 1e3
            self._reverts = bool(image["704.WSetEna"] and image["704.WSetRvrtTms"])
            seconds = image["704.WSetRvrtTms"] if self._reverts else math.inf
            feeder.expiry[index] = time.monotonic() + seconds
        image["701.W"] = round(np.clip(100 * feeder.delivered[index], -0x7FFF, 0x7FFF))
        image["701.Hz"] = round(1e3 * max(_NOMINAL_HZ + feeder.frequencies[index], 0))

    def _access_own(self, words: list[int], given: dict[int, int]) -> None:
        feeder, index = self._feeder, self._index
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
