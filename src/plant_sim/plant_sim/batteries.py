"""Four batteries and a meter behind one transformer. Powers are in kW, and charges in %."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Network, Size
from plant_sim.plant import SimulatedPlant, weather

KILOWATT_HOURS = np.array([300.0, 240.0, 160.0, 80.0])
KILOWATTS = np.array([80.0, 60.0, 40.0, 30.0])
EFFICIENCY = 0.96
# The load's distance from its usual course: its standard deviation, and the hours that it lasts.
_DEVIATION, _LASTING = 6.0, 3.0


def usual_load(hours: Floats) -> Floats:
    """What the site draws less its solar power, at these hours from midnight."""
    time = hours % 24
    morning, evening = (np.exp(-(((time - peak) / 1.6) ** 2)) for peak in (7.5, 18.5))
    sun = np.cos(np.pi * ((time - 12.5) / 10).clip(-0.5, 0.5)) ** 2
    return np.asarray(110 + 50 * morning + 170 * evening - 350 * sun)


class BatterySite(SimulatedPlant):
    """A battery has its charge, and its charging power as input. The meter has the site's import,
    and as a disturbance its load: import(k+1) = load(k+1) + Σ power(k). It starts at midnight."""

    def __init__(self, period: float, seed: int) -> None:
        self.hours, self.seed = period / 3600, seed
        sizes = {f"s{i}": Size(1, 1) for i in range(len(KILOWATTS))}
        meter = f"s{len(sizes)}"
        self.network = Network(sizes | {meter: Size(1, 0, 1)}, [(name, meter) for name in sizes])
        self.x0 = np.append(np.full(len(sizes), 50.0), usual_load(np.zeros(2)))

    def motion(self) -> "_Day":
        return _Day(self)

    def episode_start(self, random: np.random.Generator) -> Floats:
        return np.append(random.uniform(45, 55, len(KILOWATTS)), self.x0[-2:])


class _Day:
    def __init__(self, site: BatterySite) -> None:
        self._hours, self._seed = site.hours, site.seed
        self.start(site.x0)

    def start(self, state: Floats) -> None:
        self._random, self._steps, self._error = weather(self._seed, state), 0, 0.0

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        charge, per_kilowatt = state[:-2], 100 * self._hours / KILOWATT_HOURS
        least, most = -charge * EFFICIENCY, (100 - charge) / EFFICIENCY
        power = u.clip(-KILOWATTS, KILOWATTS).clip(least / per_kilowatt, most / per_kilowatt)
        stored = np.minimum(EFFICIENCY * power, power / EFFICIENCY)
        kept = np.exp(-self._hours / _LASTING)
        self._error = kept * self._error + self._random.normal(0, _DEVIATION * np.sqrt(1 - kept**2))
        self._steps += 1
        drawn = usual_load(np.array([self._steps * self._hours]))[0] + self._error
        return np.append(charge + per_kilowatt * stored, [drawn + power.sum(), drawn])
