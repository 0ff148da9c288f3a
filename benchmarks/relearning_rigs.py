"""Plants that change while they run. The tests of relearning use them too."""

import json
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks.fault_rigs import Rig, chain_rig
from benchmarks.rigs import Arm
from d3lmpc import NetworkController
from d3lmpc_core.messages import Commands, Finding
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.in_process import InProcessLoop
from plant_sim.events import ChangingPlant, Event
from plant_sim.linear import LinearPlant

NOISE, DITHER, POSITION = 0.001, 0.3, 0.3
CHANGES = {
    "reversed": lambda k: Event(0, "gain", [f"s{k}"], -1.0),
    "tripled": lambda k: Event(0, "gain", [f"s{k}"], 3.0),
    "cut": lambda k: Event(0, "cut", [f"s{k}", f"s{k + 1}"]),
}


def relearning(policy: str = "relearn", **probing: Any) -> dict[str, Any]:
    """Keywords for `Rig.group` and `Rig.learn`."""
    return {"relearns": True, "policies": {"on_mismatch": policy, "dither": DITHER} | probing}


def changed(rig: Rig, *events: Event) -> Rig:
    """The rig as the simulator leaves it after these events."""
    dims = [[size[k] for size in rig.network.sizes.values()] for k in (0, 1)]
    plant = ChangingPlant(LinearPlant.from_matrices(rig.a, rig.b, 0 * rig.unit, *dims), events)
    plant.reach(0)
    n, m = rig.b.shape
    columns = [plant.advance(unit[:n], unit[n:], np.zeros(m)) for unit in np.eye(n + m)]
    a, b = np.hsplit(np.transpose(columns), [n])
    return Rig(rig.network, a, b, rig.unit, rig.seed, rig.noise)


@dataclass
class Run:
    """A closed loop that goes on from call to call. `rig` may be replaced in between."""

    rig: Rig
    loop: InProcessLoop
    # These give NaN for their readings.
    silent: set[str] = field(default_factory=set)
    load: Floats | float = 0.0
    findings: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.x, self._committed = np.zeros(len(self.rig.a)), self.group.first_inputs()
        self._random = np.random.default_rng([self.rig.seed, 1])

    @property
    def group(self) -> Group:
        return self.loop.controller.group

    def step(self) -> tuple[Commands, Floats]:
        """The commands, and the input that was applied."""
        reading = self.rig.read(self.x, self._random) * self.rig.unit
        for name in self.silent:
            reading[self.group.of_measured[name]] = np.nan
        commands = self.loop.step(reading)
        u = self._committed if self.group.settings.delay else commands.u
        self._committed = commands.u
        self.x = self.rig.a @ self.x + self.rig.b @ (u - self.load)
        self.findings += commands.findings
        return commands, u

    def statuses(self, steps: int) -> Floats:
        return np.array([self.step()[0].status for _ in range(steps)])

    def step_response_cost(self, name: str, steps: int = 40) -> float:
        """Of moving one subsystem twice as far out."""
        self.loop.controller.change_objective(name, setpoint=self.rig.setpoint(name, 2 * POSITION))
        target, cost = self.group.stacked("setpoint") / self.rig.unit, 0.0
        for _ in range(steps):
            u = self.step()[1]
            cost += (self.x - target) ** 2 @ np.tile([10, 1], len(u)) + u @ u
        return float(cost)


@dataclass
class Recovery:
    statuses: Floats
    error: float
    cost_ratio: float
    findings: list[Finding]


def recover(change: str, count: int = 20, at: int = 4, steps: int = 800, **keys: Any) -> Recovery:
    """Change a chain at rest, and compare with a controller that knew the new plant all along."""
    rig = chain_rig(count, noise=NOISE, seed=keys.pop("seed", 0))
    run = Run(rig, rig.learn(**relearning(), **keys))
    run.statuses(60)
    run.rig = new = changed(rig, CHANGES[change](at))
    statuses = run.statuses(steps)
    error = float(np.abs(run.x[0::2] - POSITION).max())
    informed = Run(new, new.learn(**keys))
    informed.statuses(150)
    ours, best = (own.step_response_cost(f"s{at}") for own in (run, informed))
    return Recovery(statuses, error, ours / best, run.findings)


def write_scenario(path: Path, rig: Rig, *events: Event, **keys: Any) -> Path:
    """The rig in real time, with the costs and limits of `Rig.group`. Its matrices go beside it."""
    count = len(rig.network.names)
    matrices = {"A": rig.a.tolist(), "B": rig.b.tolist(), "x0": [0.0] * len(rig.a)}
    matrices |= {"state_dims": [2] * count, "input_dims": [1] * count}
    path.with_suffix(".json").write_text(json.dumps(matrices))
    entries = [
        {"step": own.step, "cut": list(own.subsystems)}
        if own.kind == "cut"
        else {"step": own.step, "subsystem": own.subsystems[0], "gain": own.gain}
        for own in events
    ]
    plant = {"kind": "linear", "file": f"{path.stem}.json", "measurement_noise": NOISE}
    content = {
        "plant": plant | {"events": entries},
        "clock": "realtime",
        "setpoint": [POSITION, 0],
        "cost": {"q": [10, 1]},
        "limits": {"u_min": -2, "u_max": 2},
        "controller": {"on_mismatch": "relearn"},
        "data": {"dither": DITHER},
    }
    path.write_text(yaml.safe_dump(content | keys))
    return path


def pick_up(payload: float, asked: bool, seed: int = 0, hops: int = 0) -> float:
    """The arm's score after it has relearned, over that of one that was recorded with the load.

    Each joint is linked to all others, or with `hops` they form a chain with that locality.
    """
    empty, loaded = Arm(), Arm(payload=payload)
    edges = pairwise(range(6)) if hops else combinations(range(6), 2)
    own = {
        k: {"r": (10 / most) ** 2, "u_min": -most, "u_max": most, "dither": empty.dither[k]}
        for k, most in enumerate(empty.limited(np.full(6, np.inf)))
    }
    keys: dict[str, Any] = {"horizon": 10, "q": [2500, 1], "setpoint": 0, "delay": 1}
    keys["locality"] = hops
    keys |= {"edges": list(edges), "state_dims": [2] * 6, "input_dims": [1] * 6, "subsystems": own}
    policy: Any = "warn" if asked else "relearn"
    ours = NetworkController(*empty.record(seed), on_mismatch=policy, **keys)
    informed = NetworkController(*loaded.record(seed), on_mismatch="warn", **keys)
    goal = np.column_stack([-loaded.errors(np.zeros(12)), np.zeros(6)]).ravel()

    def score(controller: NetworkController, steps: int) -> float:
        """The arm goes to and fro for so many steps, comes to rest, and then does its task."""
        random, x, u = np.random.default_rng([seed, 4]), loaded.start(False), loaded.rest
        errors = []
        for step in range(-steps - 150, loaded.steps):
            out = step >= 0 or (step < -150 and step // 150 % 2 == 0)
            reading = x + loaded.noise * random.standard_normal(12)
            x, u = loaded.advance(u), controller.step(reading, reference=goal * out)
            errors.append(loaded.errors(x))
        return loaded.score(np.array(errors[-loaded.steps :]))

    for joint in range(6) if asked else ():
        ours.relearn(joint)
    return score(ours, 1500) / score(informed, 0)
