"""Eight solar inverters on a radial feeder, with an AC power flow and passing clouds."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from plant_sim.plant import SimulatedPlant, tree_network, weather

# Each bus's parent. Bus 0 hangs on the substation, and every line is alike.
_PARENTS = (-1, 0, 1, 2, 3, 1, 5, 6)
# In per unit of 1 MVA.
_LINE, _SUBSTATION, _KILOWATT = 0.01 + 0.01j, 1.02, 1e-3
KILOVARS, LAG_SECONDS = 150.0, 2.0
_SOLAR, _LOAD = 350.0, 60.0 + 15.0j
# The mean seconds of sun and of shade, the share of the light in the shade, the seconds that a
# cloud's edge takes to pass a bus, and to reach the next.
_SUN, _SHADE, _DIMMED, _EDGE, _TRAVEL = 120.0, 40.0, 0.3, 12.0, 2.0
_SWEEPS = 10


def _shared_lines() -> Floats:
    """Entry (i, j) counts the lines that the paths to the buses i and j share."""
    paths = np.eye(len(_PARENTS))
    for bus, parent in list(enumerate(_PARENTS))[1:]:
        paths[bus] += paths[parent]
    return paths @ paths.T


_SHARED_LINES = _shared_lines()


def voltages(solar: Floats, reactive: Floats, loads: Floats | float = 1.0) -> Floats:
    """In per unit, for powers in kW and kvar, and `loads` as shares of the usual ones."""
    power = _KILOWATT * (solar + 1j * reactive - _LOAD * loads)
    volts = np.full(len(power), complex(_SUBSTATION))
    for _ in range(_SWEEPS):
        volts = _SUBSTATION + _LINE * _SHARED_LINES @ np.conj(power / volts)
    return np.asarray(np.abs(volts))


class SolarFeeder(SimulatedPlant):
    """An inverter has its voltage, its solar power as a disturbance, and as its input its reactive
    power, which follows with a lag. Every input moves every voltage. The loads are not measured."""

    def __init__(self, period: float, seed: int) -> None:
        self.period, self.seed, count = period, seed, len(_PARENTS)
        self.network = tree_network([Size(1, 1, 1)] * count, list(enumerate(_PARENTS))[1:])
        solar = np.full(count, _SOLAR)
        self.x0 = np.column_stack([voltages(solar, np.zeros(count)), solar]).ravel()

    def motion(self) -> "_Sky":
        return _Sky(self)

    def episode_start(self, random: np.random.Generator) -> Floats:
        solar = _SOLAR * random.uniform(0.98, 1.0, len(_PARENTS))
        return np.column_stack([voltages(solar, 0 * solar), solar]).ravel()


class _Sky:
    def __init__(self, feeder: SolarFeeder) -> None:
        self._period, self._seed = feeder.period, feeder.seed
        self._lags = np.round(_TRAVEL / self._period * np.arange(len(_PARENTS))).astype(np.int64)
        self.start(feeder.x0)

    def start(self, state: Floats) -> None:
        self._random, self._shaded = weather(self._seed, state), False
        # At the first bus, the newest first.
        self._light = np.ones(self._lags[-1] + 1)
        self._reactive, self._haze, self._loads = np.zeros((3, len(_PARENTS)))

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        period, light = self._period, self._light
        self._shaded ^= self._random.random() < period / (_SHADE if self._shaded else _SUN)
        fastest = (1 - _DIMMED) * period / _EDGE
        change = np.clip((_DIMMED if self._shaded else 1.0) - light[0], -fastest, fastest)
        self._light = np.append(light[0] + change, light[:-1])
        self._haze = self._wandered(self._haze, deviation=0.015, seconds=20.0)
        self._loads = self._wandered(self._loads, deviation=0.1, seconds=100.0)
        follows = 1 - np.exp(-period / LAG_SECONDS)
        self._reactive += follows * (u.clip(-KILOVARS, KILOVARS) - self._reactive)
        solar = _SOLAR * self._light[self._lags] * (1 + self._haze)
        return np.column_stack([voltages(solar, self._reactive, 1 + self._loads), solar]).ravel()

    def _wandered(self, values: Floats, deviation: float, seconds: float) -> Floats:
        kept = np.exp(-self._period / seconds)
        return np.asarray(
            kept * values + self._random.normal(0, deviation * np.sqrt(1 - kept**2), len(values))
        )
