"""Small rigs whose sensors and drives can be spoiled. The tests of faults use them too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from d3lmpc.offline import solvers
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.identification.recording import split_by_subsystem
from d3lmpc_core.messages import Finding, Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.fault_policy import FaultPolicy
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.runtime.in_process import InProcessLoop
from d3lmpc_core.supervision.loop import KINDS

PERIOD = 0.2
Spoiler = Callable[[int, Floats], Floats]


def unspoiled(step: int, values: Floats) -> Floats:
    return values


@dataclass
class Trace:
    """A row per step. `x` holds the true states, in units of 1."""

    x: Floats
    u: Floats
    status: Floats
    findings: list[Finding]

    @property
    def causes(self) -> list[Finding]:
        """The findings on sensors and drives, without those on the loop's outcome."""
        return [found for found in self.findings if found.kind not in KINDS]


def false_alarms(honest: Trace) -> int:
    """Subsystems with a fault named, or a `MISMATCH`. A load may well earn a warning."""
    alarmed = np.flatnonzero((honest.status == Status.MISMATCH).any(axis=0))
    return len({f"s{k}" for k in alarmed} | {found.subsystem for found in honest.causes})


@dataclass
class Rig:
    """Masses with a position and a speed each, tied to the ground and to each other by springs.

    The sensors read the states times `unit`. A subsystem has an input for each of its masses.
    """

    network: Network
    a: Floats
    b: Floats
    unit: Floats
    seed: int = 0
    # The standard deviation of the noise on each reading, and the resolution of the sensors.
    noise: float = 0.0
    quantum: float = 0.0
    # What the controllers see of an input of 1 and of 0, and of a position of 0 in units of 1.
    input_unit: float = 1.0
    input_zero: float = 0.0
    origin: float = 0.0

    def shown(self, y: Floats) -> Floats:
        return np.asarray((y + np.resize([self.origin, 0.0], len(y))) * self.unit)

    def commanded(self, u: Any) -> Any:
        return self.input_zero + self.input_unit * u

    def read(self, x: Floats, random: np.random.Generator) -> Floats:
        y = x + self.noise * random.standard_normal(len(x))
        return np.round(y / self.quantum) * self.quantum if self.quantum else y

    def log(self, sense: Spoiler = unspoiled, around: float = 0.0) -> tuple[Floats, Floats]:
        """400 rows under dither of ±1, and under feedback towards `around` if that is needed."""
        random, x = np.random.default_rng(self.seed), np.zeros(len(self.a))
        x[0::2] = around
        needs_feedback = np.abs(np.linalg.eigvals(self.a)).max() > 0.99
        readings, inputs = [], []
        for step in range(400):
            y = self.read(x, random)
            u = random.uniform(-1, 1, len(y) // 2)
            u -= needs_feedback * (y[0::2] - around + y[1::2] / 2)
            readings.append(self.shown(sense(step, y)))
            inputs.append(self.commanded(u))
            x = self.a @ x + self.b @ u
        return np.array(readings), np.array(inputs)

    def setpoint(self, name: str, position: float) -> Floats:
        unit = self.unit[self.network.layout("states")[name]]
        return np.asarray(unit * np.tile([position + self.origin, 0.0], len(unit) // 2))

    def group(
        self,
        position: float = 0.3,
        members: list[str] | None = None,
        limits: dict[str, Any] | None = None,
        policies: dict[str, Any] | None = None,
        angles: bool = False,
        **settings: Any,
    ) -> Group:
        """Q = diag(10, 1) for each mass in units of 1, R = 1, and inputs within ±2."""
        objectives, own_policies = {}, {}
        for name in members or self.network.names:
            size, unit = self.network.sizes[name], self.unit[self.network.layout("states")[name]]
            keys = {"q": np.tile([10, 1], size.inputs) / unit**2, "u_min": -2, "u_max": 2}
            keys |= {"setpoint": self.setpoint(name, position)} | (limits or {})
            objectives[name] = Objective.of(name, size, **keys)
            positions = np.arange(0, size.states, 2) if angles else None
            given = {"on_mismatch": "warn", "angles": positions} | (policies or {})
            own_policies[name] = FaultPolicy.of(name, size, **given)
        chosen = Settings(**{"offset_free": True, "period": PERIOD} | settings)
        network = self.network.around(objectives, chosen.locality)
        return Group(network, objectives, chosen, own_policies)

    def recordings(self, log: tuple[Floats, Floats] | None = None) -> Any:
        x, u = log or self.log()
        return split_by_subsystem(self.network, np.arange(len(x)), x, u)

    def learn(self, log: tuple[Floats, Floats] | None = None, **keys: Any) -> InProcessLoop:
        return solvers.from_data(self.group(**keys), self.recordings(log))

    def run(
        self,
        loop: InProcessLoop,
        steps: int,
        sense: Spoiler = unspoiled,
        act: Spoiler = unspoiled,
        late: int = 0,
        position: float = 0.0,
    ) -> Trace:
        """From rest at `position`. Commands act so many steps `late`, beyond the planned delay."""
        group, random = loop.controller.group, np.random.default_rng([self.seed, 1])
        x = np.tile([position, 0.0], len(self.a) // 2)
        under_way = [group.first_inputs()] * (group.settings.delay + late)
        states, answers = [], []
        for step in range(steps):
            states.append(x)
            answers.append(loop.step(self.shown(sense(step, self.read(x, random)))))
            under_way.append(answers[-1].u)
            x = self.a @ x + self.b @ act(
                step, (under_way.pop(0) - self.input_zero) / self.input_unit
            )
        return Trace(
            np.array(states),
            np.array([answer.u for answer in answers]),
            np.array([answer.status for answer in answers]),
            [finding for answer in answers for finding in answer.findings],
        )


def chain_rig(count: int = 4, spring: float = 1.0, **keys: Any) -> Rig:
    """Equal masses in a row. They drift with a `spring` of 0, and topple with less."""
    graph = Topology(n=count).graph()
    links = np.eye(count, k=1) + np.eye(count, k=-1)
    a, b = _matrices(links, np.full(count, spring), np.full(count, 1.5), np.full(count, 2.0))
    return Rig(
        Network(dict.fromkeys(graph, Size(2, 1)), graph.edges), a, b, np.ones(len(a)), **keys
    )


def random_rig(seed: int, spring: float = 1.0, in_any_units: bool = True, **keys: Any) -> Rig:
    """Five to nine unequal subsystems on a random graph. One in four has two masses and inputs."""
    random = np.random.default_rng([seed, 2])
    graph = Topology(kind="random", n=int(random.integers(5, 10)), seed=seed).graph()
    masses = {name: 1 + int(random.random() < 0.25) for name in graph}
    network = Network({i: Size(2 * count, count) for i, count in masses.items()}, graph.edges)
    layout = network.layout("inputs")
    links = scipy.linalg.block_diag(*(np.eye(count, k=1) for count in masses.values()))
    for j, i in graph.to_undirected().edges:
        links[layout[j].start, layout[i].stop - 1] = 1.0
    links *= random.uniform(0.3, 1.0, links.shape)
    springs, damping, gains = random.uniform((0.6, 1.2, 1.5), (1.4, 2.0, 3.0), (layout.size, 3)).T
    a, b = _matrices(links + links.T, spring * springs, damping, gains)
    unit = 10 ** random.uniform(-3, 3, len(a)) if in_any_units else np.ones(len(a))
    return Rig(network, a, b, unit, seed, **keys)


def _matrices(
    links: Floats, springs: Floats, damping: Floats, gains: Floats
) -> tuple[Floats, Floats]:
    stiffness = np.diag(links.sum(axis=1) + springs) - links
    rates = np.kron(np.eye(len(links)), [[0, 1], [0, 0]]) - np.kron(stiffness, [[0, 0], [1, 0]])
    rates -= np.kron(np.diag(damping), [[0, 0], [0, 1]])
    return np.eye(len(rates)) + PERIOD * rates, PERIOD * np.kron(np.diag(gains), [[0], [1]])


def frozen(signals: list[int], since: int) -> Spoiler:
    """These sensors repeat their reading of that step."""
    held: list[Floats] = []

    def sense(step: int, y: Floats) -> Floats:
        if step >= since:
            held[:] = held or [y[signals]]
            y[signals] = held[0]
        return y

    return sense


def with_gain(number: int, gain: float, since: int = 0, until: float = np.inf) -> Spoiler:
    def act(step: int, u: Floats) -> Floats:
        u[number] *= gain if since <= step < until else 1.0
        return u

    return act


def honest_run(seed: int, steps: int, varied: bool = False) -> Trace:
    """Load steps, set-point steps, saturation, wrong gains of 30%, noise and quantisation, mixed.

    In two runs of five, the log has cleaner sensors than the run. If it is `varied`, the
    signals have offsets, the inputs other units, and every other load is periodic too.
    """
    random = np.random.default_rng([seed, 3])
    rig = random_rig(seed, spring=random.choice([1.0, 0.0, -0.3]))
    more = np.random.default_rng([seed, 4])
    if varied:
        rig.input_unit, rig.origin = 10 ** more.uniform(-3, 3), more.choice([0, 3, -100])
        rig.input_zero = rig.input_unit * more.choice([0, 50])
    clean_log = rig.log() if random.random() < 0.4 else None
    rig.noise, rig.quantum = (
        random.choice([0, 0.001, 0.01, 0.03]),
        random.choice([0, 0, 0.01, 0.05]),
    )
    most = random.choice([0.5, 2.0, 50.0])
    limits = {"u_min": rig.commanded(-most), "u_max": rig.commanded(most), "u_safe": rig.input_zero}
    limits["r"] = random.choice([0.05, 1.0]) / rig.input_unit**2
    realtime = bool(random.integers(2))
    loop = rig.learn(clean_log, limits=limits, realtime=realtime, max_iterations=60, tolerance=1e-3)
    count = rig.b.shape[1]
    gains, load = random.choice([0.7, 1.0, 1.3], count), random.uniform(-0.3, 0.3, count)
    # Up to 0.3 of the limit, with periods from 3 to 100 steps. Half of them begin on the way.
    sizes = varied * more.uniform(0, 0.3, count) * min(most, 2.0) * more.integers(2, size=count)
    rates, phases = 2 * np.pi / 10 ** more.uniform(0.5, 2, count), more.uniform(0, 7, count)
    onsets = more.integers(steps, size=count) * more.integers(2, size=count)

    def disturb(step: int, u: Floats) -> Floats:
        for name in rig.network.names if step % 40 == 39 else ():
            if random.random() < 0.4:
                setpoint = rig.setpoint(name, random.uniform(-1, 1))
                loop.controller.change_objective(name, setpoint=setpoint)
        # Some load steps coincide with a set-point's.
        if random.random() < (0.4 if step % 40 == 0 else 0.01):
            changing = random.random(count) < 0.4
            load[changing] = random.uniform(-1, 1, count)[changing] * min(most, 2.0) / 2
        periodic = sizes * np.sin(rates * step + phases) * (step >= onsets)
        return np.asarray(gains * u - load - periodic)

    return rig.run(loop, steps, act=disturb)
