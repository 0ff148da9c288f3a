"""Gives each subsystem its kind of device, and makes the parameters of the bridge."""

import importlib
from contextlib import ExitStack
from typing import Any

from d3lmpc.launcher.devices.base import DeviceWiring
from d3lmpc.scenario.hardware import DEVICES
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError


class Wiring:
    """`kinds` has the kinds of device that are in use. Without a bridge there are none."""

    def __init__(self, problem: Problem) -> None:
        self._problem, scenario = problem, problem.scenario
        if not scenario.bridged and problem.plant is None:
            require_no_description(problem)
        sections: dict[str, dict[str, Any]] = {}
        for name in problem.network.names if scenario.bridged else ():
            kind, section = self._device_of(name)
            sections.setdefault(kind, {})[name] = section
        self.kinds: dict[str, DeviceWiring] = {
            kind: importlib.import_module(f"d3lmpc.launcher.devices.{kind}").Wiring(problem, own)
            for kind, own in sections.items()
        }
        if scenario.stand_in is not None and len(self.kinds) > 1:
            raise InputError(f"stand_in: it cannot be both {' and '.join(self.kinds)}")
        for name, size in problem.network.sizes.items() if self.kinds else ():
            if (
                scenario.data.record
                and size.inputs
                and scenario.section(name, "data").dither is None
            ):
                raise InputError(f"data.dither is missing: say how hard {name} may be excited")

    def check_here(self) -> None:
        for kind in self.kinds.values():
            kind.check_here()

    def seconds_to_stop(self) -> float:
        return sum(kind.seconds_to_stop() for kind in self.kinds.values())

    def stand_in(self, held: ExitStack) -> dict[str, Any]:
        """Its parameters, if the scenario has one."""
        if self._problem.scenario.stand_in is None:
            return {}
        return next(iter(self.kinds.values())).stand_in(held)

    def bridge_parameters(self, record: bool) -> dict[str, Any]:
        problem = self._problem
        scenario, network, dynamics = problem.scenario, problem.network, problem.dynamics
        return {
            "period": scenario.period,
            "subsystems": {
                name: {
                    "size": size,
                    "objective": problem.objectives[name].as_lists(),
                    "excitation": problem.excitations[name].as_lists(),
                    "acts_on": network.outgoing(name, 1),
                    "optional": name in problem.settings.optional,
                    "accelerations": problem.settings.accelerations,
                }
                for name, size in network.sizes.items()
            },
            "devices": {kind: own.parameters for kind, own in self.kinds.items()},
            "arm": dynamics
            and {
                "description": dynamics.description.as_json(),
                "drives": {i: own.as_lists() for i, own in dynamics.group.objectives.items()},
            },
            "mode": {
                "samples": problem.recording_plan.steps if record and problem.recording_plan else 0,
                "history": problem.settings.history,
                "control": scenario.steps > 0,
                "shadow": scenario.shadow,
                "takeover": scenario.takeover,
                "unattended": scenario.ros.respawn == "always",
            },
            "use_sim_time": scenario.ros.use_sim_time,
            "timeout": scenario.ros.timeout,
        }

    def _device_of(self, name: str) -> tuple[str, Any]:
        scenario = self._problem.scenario
        sections = {key: scenario.section(name, key) for key in DEVICES}
        sections["joints"] = self._problem.robot.wiring(name)
        chosen = [
            key
            for key, kind in DEVICES.items()
            if any(getattr(sections[key], leaf) for leaf in kind.chosen_by)
            or (kind.stand_in and kind.stand_in == scenario.stand_in)
        ]
        if len(chosen) != 1:
            keys = (
                f"subsystems.{name}.{key}.{leaf}"
                for key, kind in DEVICES.items()
                for leaf in kind.chosen_by
            )
            raise InputError(f"{name} needs one device: give either {' or '.join(keys)}")
        return chosen[0], sections[chosen[0]]


def require_no_description(problem: Problem) -> None:
    """Where a driver of the user's own takes the commands."""
    if problem.dynamics is not None:
        raise InputError(
            "robot.description needs the bridge to turn accelerations into torques; give joints "
            "or topics, and start the run with `d3lmpc launch`"
        )
