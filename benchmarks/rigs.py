"""Realistic plants as a user meets them: a log to learn from, and a task with a score."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.linalg

from d3lmpc_core.errors import RunError
from d3lmpc_core.numerics.arrays import Floats
from plant_sim.mechanism import Mechanism
from plant_sim.power_grid import PowerGrid, stock_case

Law = Callable[[Floats], Floats]
ARM = Path(__file__).parents[1] / "config" / "arm.xml"
# The generator that is nearest to the largest load, and 2% of all load in % of its rating.
_LOAD_STEPS = {"kundur": (2, 6.08), "ieee39": (3, 9.97)}


class Rig(ABC):
    """`keys` are all that a scenario is told: graph, sizes, period, clock, costs and limits."""

    name: str
    keys: dict[str, Any]
    rows: int
    steps: int
    # The input that holds the plant where its task begins, and the dither around it.
    rest: Floats
    dither: Floats
    noise: Floats | float

    @abstractmethod
    def start(self, task: bool) -> Floats:
        """Begin the recording, or the task, and return the true values of the readings."""

    @abstractmethod
    def advance(self, u: Floats) -> Floats: ...

    @abstractmethod
    def errors(self, x: Floats) -> Floats:
        """How far the controlled signals are from their targets."""

    @abstractmethod
    def score(self, errors: Floats) -> float: ...

    @abstractmethod
    def classical(self, first: float, second: float) -> Law:
        """The local PI or PD law with these two gains."""

    def recording_law(self) -> Law:
        return lambda y: self.rest

    def record(self, seed: int = 0) -> tuple[Floats, Floats]:
        random, law, x, rows = (
            np.random.default_rng(seed),
            self.recording_law(),
            self.start(False),
            [],
        )
        for _ in range(self.rows):
            y = x + self.noise * random.standard_normal(len(x))
            u = self.limited(law(y) + self.dither * random.uniform(-1, 1, len(self.rest)))
            rows.append((y, u))
            x = self.advance(u)
        readings, inputs = zip(*rows, strict=True)
        return np.array(readings), np.array(inputs)

    def run(self, law: Law, steps: int | None = None, late: bool | None = None) -> Floats:
        """The true errors at each step of the task, which are infinite after a collapse."""
        late = self.keys.get("clock") == "realtime" if late is None else late
        random, x, waiting = np.random.default_rng(7), self.start(True), self.rest
        errors = np.full((steps or self.steps, len(self.errors(x))), np.inf)
        for row in errors:
            wanted = self.limited(law(x + self.noise * random.standard_normal(len(x))))
            u, waiting = waiting if late else wanted, wanted
            try:
                x = self.advance(u)
            except RunError:
                break
            row[:] = self.errors(x)
        return errors

    def limited(self, u: Floats) -> Floats:
        return u.clip(self.keys["limits"]["u_min"], self.keys["limits"]["u_max"])

    def pi(self, proportional: float, integral: float, error: Law) -> Law:
        """The sum stays within the limits, so it does not wind up."""
        held = self.rest.copy()

        def law(y: Floats) -> Floats:
            held[:] = self.limited(held - integral * error(y))
            return held - proportional * error(y)

        return law


class Grid(Rig):
    """Frequency control from each generator's own frequency, through a load step of 2%.

    The score is the integral of the mean squared frequency error over 20 s, in mHz² s.
    """

    rows, steps = 1500, 100

    def __init__(
        self, case: str, wander: float = 0.0, power: bool = False, dither: float = 3.0
    ) -> None:
        """Loads `wander` by so many % of a generator's rating. `power` adds a sensor."""
        self.name, (plant, self._motion) = case, _grid(case)
        count, self._wander, self._states = len(plant.network.names), wander, 1 + power
        self.rest, self.dither = np.zeros(count), np.full(count, dither)
        self.noise = np.tile([0.5, 0.02][: self._states], count)
        self._step = np.eye(count)[_LOAD_STEPS[case][0]] * _LOAD_STEPS[case][1]
        self.keys = grid_keys(list(plant.network.graph.edges), self._states)

    def start(self, task: bool) -> Floats:
        self._motion.start(np.zeros(0))
        self._load, self._drift = self._step * task, np.zeros(len(self.rest))
        self._random = np.random.default_rng([task, 1])
        return np.zeros(self._states * len(self.rest))

    def advance(self, u: Floats) -> Floats:
        # A load forgets its drift in about ten seconds.
        self._drift = 0.98 * self._drift + 0.2 * self._random.standard_normal(len(u))
        x = self._motion.advance(np.zeros(0), u, self._load + self._wander * self._drift)
        return x.reshape(-1, 3)[:, : self._states].ravel()

    def errors(self, x: Floats) -> Floats:
        return x[:: self._states]

    def score(self, errors: Floats) -> float:
        return float(0.2 * np.mean(errors**2, axis=1).sum())

    def classical(self, first: float, second: float) -> Law:
        return self.pi(0.01 * first, 0.001 * second, self.errors)


def grid_keys(tree: list[Any], states: int) -> dict[str, Any]:
    """`tree` has each edge both ways."""
    return {
        "topology": {"kind": "none", "n": len(tree) // 2 + 1, "edges": tree},
        "plant": {"kind": "external", "states": states},
        "period": 0.2,
        "clock": "realtime",
        "setpoint": 0,
        "cost": {"q": [0.1, 0][:states], "r": 1},
        "limits": {"u_min": -10, "u_max": 10},
    }


@cache
def _grid(case: str) -> tuple[PowerGrid, Any]:
    # One of IEEE 39's machines rests on its lower valve limit, and could not follow the dither.
    parameters = {"TGOV1N.VMIN": 0.0} if case == "ieee39" else {}
    plant = PowerGrid(stock_case(f"{case}/{case}_full.xlsx"), 0.2, parameters)
    return plant, plant.motion()


class Arm(Rig):
    """Every joint of config/arm.xml moves by 0.2 rad, in turn forwards and backwards.

    The score is the integral of the joints' absolute errors over 3 s, in rad s.
    """

    name, rows, steps = "arm", 1500, 150
    _TORQUES = np.repeat([140.0, 30.0], 3)
    _TARGET = np.resize([0.2, -0.2], 6)

    def __init__(self, friction: float = 0.0, dither: float = 0.05) -> None:
        """Both are shares of each joint's largest torque."""
        import mujoco

        text = ARM.read_text()
        for damping, torque in (('damping="1.8"', 140), ('damping="0.4"', 30)):
            text = text.replace(damping, f'{damping} frictionloss="{friction * torque}"')
        with TemporaryDirectory() as folder:
            (file := Path(folder, "arm.xml")).write_text(text)
            self._motion = Mechanism(file, 0.02).motion()
        model = mujoco.MjModel.from_xml_string(text)
        data = mujoco.MjData(model)
        mujoco.mj_resetDataKeyframe(model, data, 0)
        mujoco.mj_forward(model, data)
        self._inertia = np.zeros(6)
        for k, unit in enumerate(np.eye(6)):
            mujoco.mj_mulM(model, data, force := np.zeros(6), unit)
            self._inertia[k] = force[k]
        self.rest, self.dither = np.zeros(6), dither * self._TORQUES
        self.noise = np.tile([1e-4, 2e-3], 6)
        joints = zip(self._TORQUES.tolist(), self._TARGET.tolist(), strict=True)
        self.keys = {
            "topology": {"kind": "chain", "n": 6},
            "plant": {"kind": "external"},
            "period": 0.02,
            "clock": "realtime",
            "cost": {"q": [2500, 1]},
            "subsystems": {
                f"s{k}": {
                    "cost": {"r": (10 / torque) ** 2},
                    "limits": {"u_min": -torque, "u_max": torque},
                    "setpoint": [target, 0],
                }
                for k, (torque, target) in enumerate(joints)
            },
        }

    def start(self, task: bool) -> Floats:
        self._motion.start(np.zeros(12))
        return np.zeros(12)

    def advance(self, u: Floats) -> Floats:
        return self._motion.advance(np.zeros(0), u, self.rest)

    def errors(self, x: Floats) -> Floats:
        return x[0::2] - self._TARGET

    def score(self, errors: Floats) -> float:
        return float(0.02 * np.abs(errors).sum())

    def limited(self, u: Floats) -> Floats:
        return u.clip(-self._TORQUES, self._TORQUES)

    def classical(self, first: float, second: float) -> Law:
        """Each joint's gains are scaled by its true inertia."""
        return lambda y: -self._inertia * (50 * first * self.errors(y) + 8 * second * y[1::2])

    def recording_law(self) -> Law:
        return lambda y: -self._inertia * (25 * y[0::2] + 7 * y[1::2])


class Tanks(Rig):
    """The quadruple tank of K. H. Johansson (IEEE TCST 8(3), 2000): one level is to rise by 2 cm.

    The score is the integral of the two lower levels' absolute errors over 3,000 s, in cm s.
    """

    name, rows, steps, noise = "tanks", 600, 600, 0.02
    _SECTIONS, _OUTLETS = np.tile([28.0, 32.0], 2), np.tile([0.071, 0.057], 2) * math.sqrt(2 * 981)

    def __init__(self, minimum_phase: bool = False, upper_levels: bool = False) -> None:
        gains, valves, volts = (
            ((3.33, 3.35), (0.7, 0.6), 3.0) if minimum_phase else ((3.14, 3.29), (0.43, 0.34), 3.15)
        )
        # Each pump feeds its own lower tank, and the upper tank that drains into the other.
        self._feeds = np.vstack([np.diag(valves), np.diag(1 - np.array(valves))[::-1]]) * gains
        self._drains = (np.eye(4, k=2) - np.eye(4)) * self._OUTLETS
        self.rest, self.dither = np.full(2, volts), np.ones(2)
        self._steady = np.linalg.solve(self._drains, -self._feeds @ self.rest) ** 2
        self._target = self._steady + 2 * np.eye(4)[0]
        self._seen = np.array([[0, 2], [1, 3]])[:, : 1 + upper_levels]
        self._pairing = 1 if minimum_phase else -1
        self.keys = {
            "topology": {"kind": "chain", "n": 2},
            "plant": {"kind": "external", "states": 1 + upper_levels},
            "period": 5,
            "cost": {"q": [1, 0][: 1 + upper_levels], "r": 1},
            "limits": {"u_min": 0, "u_max": 10},
            "subsystems": {
                f"s{k}": {"setpoint": self._target[self._seen[k]].tolist()} for k in (0, 1)
            },
        }

    def start(self, task: bool) -> Floats:
        self._levels = self._steady
        return self._levels[self._seen.ravel()]

    def advance(self, u: Floats) -> Floats:
        for _ in range(10):
            flows = self._feeds @ u + self._drains @ np.sqrt(self._levels)
            self._levels = (self._levels + 0.5 * flows / self._SECTIONS).clip(0, 20)
        return self._levels[self._seen.ravel()]

    def errors(self, x: Floats) -> Floats:
        return x.reshape(2, -1)[:, 0] - self._target[:2]

    def score(self, errors: Floats) -> float:
        return float(5 * np.abs(errors).sum())

    def classical(self, first: float, second: float) -> Law:
        """Each pump follows the level that it moves the most in the end."""
        return self.pi(first, 0.02 * second, lambda y: self.errors(y)[:: self._pairing])


class Building(Rig):
    """Six rooms in a row are held at 21 °C. Walls, weather, sun and people are not measured.

    The score is the root mean square error over three days, in K.
    """

    name, rows, steps, noise = "building", 672, 288, 0.05

    def __init__(self) -> None:
        sizes = np.array([1.1, 0.75, 1.25, 0.9, 1.0, 1.2])
        # Conductances in kW/K: between rooms, from a room to its walls, and from both outdoors.
        doors = 0.06 * (np.eye(6, k=1) + np.eye(6, k=-1))
        walls, self._outdoors = np.diag(0.35 * sizes), 0.025 * np.concatenate([sizes, sizes])
        between = np.block([[doors, walls], [walls, np.zeros((6, 6))]])
        self._losses = np.diag(between.sum(axis=1) + self._outdoors) - between
        capacities = np.concatenate([600 * sizes, 9000 * sizes])  # kJ/K
        self._decay = scipy.linalg.expm(-900 * self._losses / capacities[:, None])
        self.rest, self.dither = 0.85 * sizes, np.full(6, 0.5)
        self.keys = {
            "topology": {"kind": "chain", "n": 6},
            "plant": {"kind": "external", "states": 1},
            "period": 900,
            "setpoint": 21,
            "limits": {"u_min": 0, "u_max": 3},
        }

    def start(self, task: bool) -> Floats:
        self._temperatures, self._hours = np.repeat([21.0, 19.7], 6), 0.0
        self._front, self._random = 0.0, np.random.default_rng([task, 2])
        return self._temperatures[:6]

    def advance(self, u: Floats) -> Floats:
        clock = self._hours % 24
        self._front += 0.2 * self._random.standard_normal() - 0.01 * self._front
        outdoors = 2 - 5 * math.cos(math.pi * (clock - 3) / 12) + self._front
        sun = max(math.cos(math.pi * (clock - 12) / 10), 0) * (7 < clock < 17)
        gains = u + sun * np.linspace(0.3, 0.1, 6) + 0.15 * (8 < clock < 17)
        heat = np.concatenate([gains, np.zeros(6)]) + self._outdoors * outdoors
        steady = np.linalg.solve(self._losses, heat)
        self._temperatures = steady + self._decay @ (self._temperatures - steady)
        self._hours += 0.25
        return self._temperatures[:6]

    def errors(self, x: Floats) -> Floats:
        return x - 21

    def score(self, errors: Floats) -> float:
        return float(np.sqrt(np.mean(errors**2)))

    def classical(self, first: float, second: float) -> Law:
        return self.pi(0.5 * first, 0.2 * second, self.errors)

    def recording_law(self) -> Law:
        return self.classical(0.4, 0.1)


class Pendulums(Rig):
    """A chain of sprung pendulums that are to stand 0.1 rad aside. The score is as the arm's."""

    name, rows, steps = "pendulums", 600, 200

    def __init__(
        self, count: int, dither: float, noise: float, upright: bool = False, speeds: bool = True
    ) -> None:
        self._gravity, self._states = 3.0 if upright else -9.81, 1 + speeds
        self._springs = np.eye(count, k=1) + np.eye(count, k=-1)
        self._springs -= np.diag(self._springs.sum(axis=1))
        self.rest, self.dither, self.noise = np.zeros(count), np.full(count, dither), noise
        self.keys = {
            "topology": {"kind": "chain", "n": count},
            "plant": {"kind": "external", "states": self._states},
            "period": 0.1,
            "setpoint": [0.1, 0][: self._states],
            "cost": {"q": [10, 1][: self._states], "r": 0.1},
            "limits": {"u_min": -15, "u_max": 15},
        }

    def start(self, task: bool) -> Floats:
        self._state = np.zeros((len(self.rest), 2))
        return self._state[:, : self._states].ravel()

    def advance(self, u: Floats) -> Floats:
        angles, speeds = self._state.T.copy()
        for _ in range(10):
            pull = self._gravity * np.sin(angles) + 2 * self._springs @ angles
            speeds += 0.01 * (pull - 0.6 * speeds + u)
            angles += 0.01 * speeds
        self._state = np.column_stack([angles, speeds])
        return self._state[:, : self._states].ravel()

    def errors(self, x: Floats) -> Floats:
        return x[:: self._states] - 0.1

    def score(self, errors: Floats) -> float:
        return float(0.1 * np.abs(errors).sum())

    def classical(self, first: float, second: float) -> Law:
        return lambda y: -8 * first * self.errors(y) - 3 * second * self._state[:, 1]

    def recording_law(self) -> Law:
        return self.classical(1, 1) if self._gravity > 0 else super().recording_law()
