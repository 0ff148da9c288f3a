"""The `joints` section, checked against the network and resolved for the bridge."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from d3lmpc.launcher.devices.base import DeviceWiring
from d3lmpc.scenario.hardware import JointKeys
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError
from d3lmpc_core.extras import require_module
from plant_sim.mechanism import Mechanism

# A stand-in's states in a period. An arm's period is short, and each state costs the bridge time.
_OF_PENDULUMS, _OF_AN_ARM = 20, 12


class Wiring(DeviceWiring):
    def __init__(self, problem: Problem, sections: Mapping[str, JointKeys]) -> None:
        super().__init__(problem, sections)
        self._check_command_arrays()
        topics = {(own.state_topic, own.command_topic) for own in sections.values()}
        if problem.scenario.stand_in is not None and (len(topics) != 1 or not self.writers):
            raise InputError("stand_in: it is one robot, with one pair of topics")

    def resolve(self, name: str, section: JointKeys) -> dict[str, Any]:
        self.check_count(
            name,
            (len(section.names) * len(section.measure), "joints.names and joints.measure give"),
            (len(section.commanded), "its joints in joints.command_order make"),
        )
        if section.commanded and section.command_topic is None:
            raise InputError(f"joints.command_topic is missing for {name}")
        for joint in section.commanded:
            self.write(name, (section.command_topic, joint), f"the joint {joint!r}")
        if section.commanded and not self.problem.scenario.shadow:
            self._check_interface(name, section)
        return section.model_dump() | {"interface": section.commands}

    def check_here(self) -> None:
        if (stand_in := self.problem.scenario.stand_in) is not None:
            require_module("mujoco", "mujoco", "stand_in needs MuJoCo")
        if isinstance(stand_in, Path):
            self._check_arm(stand_in)

    def stand_in(self, held: ExitStack) -> dict[str, Any]:
        scenario, owns = self.problem.scenario, self.parameters.values()
        first = next(own for own in owns if own["command_order"])
        is_arm = isinstance(scenario.stand_in, Path)
        robot = {
            "names": self._names(),
            "interval": scenario.period / (_OF_AN_ARM if is_arm else _OF_PENDULUMS),
            **{key: first[key] for key in ("state_topic", "command_topic", "command_order")},
        }
        if not is_arm:
            return {"pendulums": robot}
        return {"arm": robot | {"file": str(scenario.stand_in), "by_torque": self._by_torque()}}

    def _names(self) -> list[str]:
        return [joint for own in self.parameters.values() for joint in own["names"]]

    def _by_torque(self) -> bool:
        return self.problem.settings.accelerations or any(
            own["interface"] == "effort" for own in self.parameters.values()
        )

    def _check_arm(self, file: Path) -> None:
        arm = Mechanism(file, 1.0, self._by_torque(), self._names(), "stand_in")
        for joint, size in zip(arm.names, arm.network.sizes.values(), strict=True):
            if size.inputs != 1:
                raise InputError(f"stand_in: {joint!r} in {file} has {size.inputs} controls, not 1")
        if any(own["interface"] == "position" for own in self.parameters.values()) and not all(
            arm.servos
        ):
            raise InputError(f"stand_in: to take positions, each joint of {file} needs a servo")

    def _check_interface(self, name: str, section: JointKeys) -> None:
        """Nothing may move a joint at the start or the end that the scenario has not asked for."""
        problem, joint = self.problem, f"the joint {section.commanded[0]!r} of {name}"
        objective, limits = problem.objectives[name], problem.scenario.section(name, "limits")
        if problem.settings.accelerations:
            if section.commands not in (None, "effort"):
                raise InputError(
                    f"robot.description gives torques, and {joint} is commanded in "
                    f"{section.commands}; remove the description, or set joints.interface to effort"
                )
        elif section.commands is None and objective.holds and self.lacks_safe_input(name):
            raise InputError(
                f"limits.u_safe: hold cannot tell how {joint} starts; set joints.interface to "
                "position, velocity or effort, or give limits.u_start"
            )
        elif section.commands == "position":
            if limits.u_safe is None:
                raise InputError(
                    f"{joint} is commanded in position, so the default safe input would drive it "
                    f"to {objective.u_safe[0]:g}; set limits.u_safe to hold, or to a parking pose"
                )
            if not objective.commands_position and self.lacks_safe_input(name):
                raise InputError(
                    f"to start from where it stands, {joint} must measure its position"
                )
            if not (problem.settings.offset_free or len(objective.u_target)):
                raise InputError(
                    f"{joint} is commanded in position, so without controller.offset_free, cost.r "
                    "would pull it towards 0; turn that on, or give cost.u_target"
                )

    def _check_command_arrays(self) -> None:
        """A command array has no way to leave a joint alone, so each entry needs an owner."""
        orders: dict[str, list[str]] = {}
        for name, own in self.parameters.items():
            if not self.problem.network.sizes[name].inputs:
                continue
            topic, order = own["command_topic"], own["command_order"]
            if orders.setdefault(topic, order) != order:
                raise InputError(f"joints.command_order of {name} differs from others on {topic}")
            for joint in order:
                if (topic, joint) not in self.writers:
                    raise InputError(
                        f"joints.command_order: {joint!r} on {topic} belongs to no subsystem; "
                        "add it to the joints.names of one"
                    )
