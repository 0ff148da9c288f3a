"""Families of small chains, each with one trait that real plants have and a linear fit dislikes.

A seed draws the parameters. Every output is to move by 1, against a steady load.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from benchmarks.rigs.rig import Law, Rig
from d3lmpc_core.numerics.arrays import Floats

COUNT = 3
# What acts on the plant, from the commands, what acted before, and the outputs.
Actuator = Callable[[Floats, Floats, Floats], Floats]
Random = np.random.Generator


@dataclass
class Chain(Rig):
    """Each link is x' = a x + b (u + coupling (its neighbours' outputs less its own)), in steps.

    Its first state is its output, and is all that is measured.
    """

    a: list[list[float]]
    b: list[float]
    coupling: float = 0.05
    dead_times: tuple[int, ...] = (0,) * COUNT
    actuator: Actuator = lambda u, before, y: u
    # The gain on the true states under which it is logged, and the size of a wandering load.
    feedback: list[float] = field(default_factory=list)
    wander: float = 0.0
    amplitude: float = 2.0
    noise: float = 0.01
    quantum: float = 0.0

    name, rows, steps = "chain", 1200, 600

    def __post_init__(self) -> None:
        self.rest, self.dither = np.zeros(COUNT), np.full(COUNT, self.amplitude)
        links = np.eye(COUNT, k=1) + np.eye(COUNT, k=-1)
        pull = self.coupling * (links - np.diag(links.sum(axis=1)))
        a = np.kron(np.eye(COUNT), self.a) + np.kron(pull, np.outer(self.b, np.eye(len(self.b))[0]))
        b = np.kron(np.eye(COUNT), np.array(self.b)[:, None])
        rates = np.pad(np.hstack([a, b]), [(0, COUNT), (0, 0)])
        self._step = scipy.linalg.expm(rates)[: len(a)]
        self.keys = {
            "topology": {"kind": "chain", "n": COUNT},
            "plant": {"kind": "external", "states": 1},
            "period": 1,
            "setpoint": 1,
            "cost": {"q": 10, "r": 1},
            "limits": {"u_min": -4, "u_max": 4},
        }

    def start(self, task: bool) -> Floats:
        self._x, self._acting, self._drift = np.zeros(len(self._step)), self.rest, self.rest
        self._load = 0.2 * task * np.resize([1, -1], COUNT)
        self._pipes = [deque([0.0] * steps) for steps in self.dead_times]
        self._random = np.random.default_rng([task, 1])
        return self._outputs()

    def advance(self, u: Floats) -> Floats:
        for pipe, command in zip(self._pipes, u, strict=True):
            pipe.append(command)
        arrived = np.array([pipe.popleft() for pipe in self._pipes])
        self._acting = self.actuator(arrived, self._acting, self._x[:: len(self.b)])
        self._drift = 0.9 * self._drift + 0.44 * self._random.standard_normal(COUNT)
        force = self._acting - self._load - self.wander * self._drift
        self._x = (self._step @ np.concatenate([self._x, force])).clip(-1e9, 1e9)
        return self._outputs()

    def _outputs(self) -> Floats:
        y = self._x[:: len(self.b)]
        return np.round(y / self.quantum) * self.quantum if self.quantum else y

    def recording_law(self) -> Law:
        gain = np.array(self.feedback or [0.0] * len(self.b))
        return lambda y: -self._x.reshape(COUNT, -1) @ gain

    def errors(self, x: Floats) -> Floats:
        return x - 1

    def score(self, errors: Floats) -> float:
        return float(np.abs(errors).sum())

    def classical(self, first: float, second: float) -> Law:
        return self.pi(first, 0.05 * second, self.errors)


def _lag(random: Random) -> tuple[list[list[float]], list[float]]:
    rate = 1 / random.uniform(4, 15)
    return [[-rate]], [rate]


def _mode(rate: float, damping: float) -> tuple[list[list[float]], list[float]]:
    return [[0, 1], [-(rate**2), -2 * damping * rate]], [0, rate**2]


def dead_time(random: Random) -> Chain:
    return Chain(*_lag(random), dead_times=tuple(random.integers(2, 20, COUNT).tolist()))


def unlogged_feedback(random: Random) -> Chain:
    """Free masses, held by a PD law on their true speeds."""
    dither = 10 ** random.uniform(-1.2, 0)
    keys = {"feedback": [0.9, 16.0], "wander": 0.05, "amplitude": dither, "noise": 0.002}
    return Chain([[0, 1], [0, 0]], [0, 0.01], **keys)


def saturating_actuator(random: Random) -> Chain:
    most = random.uniform(1.4, 2.5)
    return Chain(*_mode(0.3, 0.8), actuator=lambda u, before, y: u.clip(-most, most), amplitude=4)


def lightly_damped(random: Random) -> Chain:
    return Chain(*_mode(random.uniform(0.3, 1.2), random.uniform(0.005, 0.03)), amplitude=0.5)


def inverse_response(random: Random) -> Chain:
    slow, fast, zero = 1 / random.uniform(8, 15), 1 / 3, random.uniform(2, 8)
    return Chain([[-slow, 1], [0, -fast]], [-zero * slow * fast, slow * fast * (1 + zero * fast)])


def integrating(random: Random) -> Chain:
    """Levels, fed through a slow valve, and logged under a weak P law."""
    valve = 1 / random.uniform(2, 8)
    return Chain([[0, 0.05], [0, -valve]], [0, valve], feedback=[0.3, 0], wander=0.05)


def rate_limited(random: Random) -> Chain:
    rate = random.uniform(0.3, 1.5)
    return Chain(
        *_lag(random), actuator=lambda u, before, y: before + (u - before).clip(-rate, rate)
    )


def backlash(random: Random) -> Chain:
    play = random.uniform(0.1, 0.6)
    return Chain(*_mode(0.4, 0.5), actuator=lambda u, before, y: before.clip(u - play, u + play))


def flexible_shaft(random: Random) -> Chain:
    """The motor drives the measured mass through a spring."""
    spring, damping = random.uniform(0.1, 0.5), random.uniform(0.01, 0.05)
    a = [[0, 1, 0, 0], [-spring, -damping, spring, damping], [0, 0, 0, 1]]
    a += [[spring, damping, -spring - 0.05, -damping - 0.2]]
    return Chain(a, [0, 0, 0, 0.05], noise=0.003)


def rising_gain(random: Random) -> Chain:
    """Unstable reactors, logged under feedback, whose inputs act more strongly as they warm up."""
    rate, growth = random.uniform(0.01, 0.05), random.uniform(0.2, 1.3)
    return Chain(
        [[rate]],
        [0.1],
        actuator=lambda u, before, y: u * np.exp(growth * y.clip(-2, 2)),
        feedback=[2.0],
        amplitude=0.6,
    )


def slow_coarse_sensor(random: Random) -> Chain:
    sensor, plant = 1 / random.uniform(3, 10), 1 / random.uniform(5, 15)
    quantum = random.uniform(0.02, 0.1)
    return Chain([[-sensor, sensor], [0, -plant]], [0, plant], wander=0.1, quantum=quantum)


def dead_band(random: Random) -> Chain:
    band = random.uniform(0.2, 1.0)
    return Chain(*_mode(0.25, 0.6), actuator=lambda u, before, y: u - u.clip(-band, band))


def sticking_valve(random: Random) -> Chain:
    """It stays until its command is far enough away, and then jumps there."""
    band = random.uniform(0.3, 1.5)
    return Chain(
        *_lag(random), actuator=lambda u, before, y: np.where(np.abs(u - before) > band, u, before)
    )


def delayed_level(random: Random) -> Chain:
    """Levels, fed through long pipes, and logged under a weak P law."""
    dead_times = tuple(random.integers(1, 9, COUNT).tolist())
    return Chain([[0]], [0.04], dead_times=dead_times, feedback=[0.8], wander=0.1)


def reversing_gain(random: Random) -> Chain:
    """The input's effect fades as the output rises, and turns round at or near the set-point."""
    turn = random.uniform(0.7, 1.8)
    return Chain(
        [[-0.02]],
        [0.1],
        actuator=lambda u, before, y: u * (1 - y / turn).clip(-1, 2),
        feedback=[1.0],
        amplitude=0.6,
    )


def flutter(random: Random) -> Chain:
    """A mode with negative damping, logged under feedback from its unlogged speed."""
    rate, damping = random.uniform(0.2, 0.6), random.uniform(0.02, 0.15)
    return Chain(*_mode(rate, -damping), feedback=[0, 1 / rate], wander=0.05, amplitude=0.8)


Family = Callable[[Random], Chain]
# The rules of `check`, `tune` and the monitors were refined on these.
KNOWN: list[Family] = [
    dead_time,
    unlogged_feedback,
    saturating_actuator,
    lightly_damped,
    inverse_response,
    integrating,
    rate_limited,
    backlash,
    flexible_shaft,
    rising_gain,
    slow_coarse_sensor,
]
# These were first run once the rules were frozen.
HELD_OUT: list[Family] = [dead_band, sticking_valve, delayed_level, reversing_gain, flutter]
