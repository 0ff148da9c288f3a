"""How soon faults of sensors and drives are found, and how often an honest run is accused."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.fault_rigs import (
    Rig,
    Trace,
    chain_rig,
    false_alarms,
    frozen,
    honest_run,
    random_rig,
    with_gain,
)
from benchmarks.runs import Row
from d3lmpc_core.supervision.loop import KINDS

_STEPS = 60
_HONEST_STEPS = 250
# No rule was refined on these.
_HONEST_SEEDS = range(300_000, 301_000)
_STUCK_SINCE = 3


def _stuck(rig: Rig) -> Trace:
    signals = rig.network.layout("states").indices("s1").tolist()
    return rig.run(rig.learn(max_iterations=100), _STEPS, frozen(signals, _STUCK_SINCE))


def _reversed(rig: Rig) -> Trace:
    act = with_gain(rig.network.layout("inputs")["s1"].start, -1)
    return rig.run(rig.learn(max_iterations=100), _STEPS, act=act)


def _late(rig: Rig) -> Trace:
    return rig.run(rig.learn(max_iterations=100, realtime=True), _STEPS, late=2)


# Each fault's run, the rig's spring, and the step at which the fault begins.
_FAULTS: dict[str, tuple[Callable[[Rig], Trace], float, int]] = {
    "stuck sensor": (_stuck, 1.0, _STUCK_SINCE),
    "reversed actuator": (_reversed, -0.3, 0),
    "two steps late": (_late, 1.0, 0),
}


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    logging.getLogger("d3lmpc").setLevel(logging.ERROR)
    seeds = range(100, 102 if quick else 119)
    for fault, (run, spring, since) in _FAULTS.items():
        for noise in (0.0, 0.001, 0.01):
            rigs = [chain_rig(spring=spring, noise=noise)]
            rigs += [random_rig(seed, spring, noise=noise) for seed in seeds]
            findings = [run(rig).causes for rig in rigs]
            at_s1 = [[f.step - since for f in own if f.subsystem == "s1"] for own in findings]
            steps = [own[0] for own in at_s1 if own]
            elsewhere = sum(f.subsystem != "s1" for own in findings for f in own)
            yield {
                "fault": fault,
                "noise": noise,
                "runs": len(rigs),
                "found": len(steps),
                "median_steps": float(np.median(steps)) if steps else None,
                "most_steps": max(steps, default=None),
                "found_elsewhere": None if run is _late else elsewhere,
            }
    seeds = _HONEST_SEEDS[:3] if quick else _HONEST_SEEDS
    traces = [honest_run(seed, _HONEST_STEPS, varied=True) for seed in seeds]
    kinds = Counter(found.kind for trace in traces for found in trace.findings)
    yield {
        "fault": "none",
        "runs": len(traces),
        "subsystem_steps": sum(trace.status.size for trace in traces),
        "false_alarms": sum(map(false_alarms, traces)),
        **{kind.replace(" ", "_"): kinds[kind] for kind in KINDS},
    }
