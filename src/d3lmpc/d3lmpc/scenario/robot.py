"""What a scenario says of a robot, resolved: its joints, its description, and what follows from
these for each subsystem's limits and set-point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from d3lmpc.scenario.hardware import JointKeys
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.capabilities import require_own_inputs
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import HOLD, Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.problem.user_values import as_vector
from d3lmpc_core.robot.description import KEY, Description
from d3lmpc_core.robot.joints import Joint
from d3lmpc_core.robot.model_file import ModelFile
from plant_sim.mechanism import Mechanism
from plant_sim.plant import SimulatedPlant

# The keys that stay with the drives where the controllers command accelerations.
_OF_TORQUES = ("u_min", "u_max", "du_max", "u_safe", "u_start")


def with_subsystem_per_joint(scenario: Scenario) -> Scenario:
    """An external robot has as many subsystems as joints, unless `topology` says."""
    robot, topology = scenario.robot, scenario.topology
    is_sized = topology.model_fields_set & {"n", "names", "file"}
    if scenario.plant.kind != "external" or is_sized or not (robot.joints or robot.description):
        return scenario
    joints = robot.joints or (robot.description and ModelFile(robot.description, KEY).numbers(None))
    topology = topology.model_copy(update={"n": len(joints or ())})
    return scenario.model_copy(update={"topology": topology})


class Robot:
    """For any scenario. One that has no robot has no `joints` and no `description`."""

    def __init__(self, scenario: Scenario, network: Network, plant: SimulatedPlant | None) -> None:
        self._scenario, self._network, self._plant = scenario, network, plant
        self._mechanism = plant if isinstance(plant, Mechanism) else None
        self._is_bridged = scenario.bridged
        self._names = names = scenario.robot.joints
        self.description = None
        if scenario.robot.description is not None:
            self.description = self._describe(ModelFile(scenario.robot.description, KEY))
            self._names = self.description.names
        elif names is not None:
            self._require_one_each(len(names))
        self.joints = [joint for name in network.names for joint in self._joints_of(name)]
        # Whether limits or set-points may differ among subsystems that have the same keys.
        self.tells_apart = bool(self.joints or self._mechanism or self._is_bridged)

    @property
    def starts_from_pose(self) -> bool:
        names = self._network.names if self._is_bridged else ()
        return self.description is not None or any(map(self._commanded_positions, names))

    @property
    def cross_edges(self) -> tuple[tuple[str, str], ...]:
        """Those of a simulated mechanism that are not of its kinematic tree."""
        names, links = self._network.names, self._mechanism.cross_links if self._mechanism else ()
        return tuple((names[j], names[i]) for link in links for j, i in (link, link[::-1]))

    def wiring(self, name: str) -> JointKeys:
        """A subsystem's `joints` section. Its joint is that of `robot`, if it names none."""
        own: JointKeys = self._scenario.section(name, "joints")
        if own.names or self._names is None or own.command_topic is None:
            return own
        return own.model_copy(update={"names": [self._names[self._network.position[name]]]})

    def planar_states(self, name: str) -> list[int]:
        """The numbers of the two states that place a subsystem on the floor, if it has them."""
        if self._scenario.plant.kind == "robots" and self._scenario.plant.measured is None:
            return [0, 1]
        fields = self._scenario.section(name, "topics").states[: self._network.sizes[name].states]
        found = [
            [k for k, own in enumerate(fields) if own.endswith(f".position.{axis}")]
            for axis in "xy"
        ]
        return [own[0] for own in found] if all(found) else []

    def completed(self, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """A subsystem's cost, limits and set-point, with what the robot adds to them."""
        values, k = {key: own for key, own in given.items() if own is not None}, self._place(name)
        if (description := self.description) is not None:
            states = np.array([description.position_limits[k], description.speed_limits[k]])
            defaults = dict(zip(("u_min", "u_max"), description.torque_limits[k], strict=True))
            values = (
                defaults | {"x_min": states[:, 0], "x_max": states[:, 1], "u_safe": HOLD} | values
            )
        if self._plant is not None and self._plant.input_limits is not None:
            ends = self._plant.input_limits[:, self._network.layout("inputs")[name]]
            for key, own, none in (("u_min", ends[0], -np.inf), ("u_max", ends[1], np.inf)):
                limit = as_vector(values.get(key, none), len(own), f"{key} of {name}", none)
                values[key] = np.where(limit == none, own, limit.clip(*ends))
        if positions := self._commanded_positions(name):
            values["u_position"] = positions
        # A simulated plant's states count from its home pose.
        if (positions or description) and self._plant is None:
            values["keeps_pose"] = "setpoint" not in values
        return values

    def in_accelerations(self, name: str, drive: Objective, settings: Settings) -> Objective:
        """What a controller is told of the objective of a joint's drive."""
        for key, is_used in (
            ("cost.u_price", drive.u_price.any()),
            ("cost.u_target", len(drive.u_target)),
            ("limits.u_polytope", len(drive.u_polytope)),
            ("a schedule of inputs", any(entry.kind == "u" for entry in drive.schedule)),
            ("a coupling on inputs", any("u" in own.kinds for own in self._network.couplings)),
        ):
            if is_used:
                require_own_inputs(key, settings)
        values = drive.as_lists() | dict.fromkeys(_OF_TORQUES)
        return Objective.of(name, self._network.sizes[name], **values)

    def _place(self, name: str) -> int:
        return self._network.position[name]

    def _describe(self, file: ModelFile) -> Description:
        scenario, network, mechanism = self._scenario, self._network, self._mechanism
        known = [joint for i in network.names for joint in scenario.section(i, "joints").names]
        known = mechanism.names if mechanism else known
        # Where the plant's own names are the file's too, they say more than its order does.
        names = self._names or (known if known and file.joints.keys() >= set(known) else None)
        self._require_one_each(len(file.numbers(names)))
        for name, size in network.sizes.items():
            measure = scenario.section(name, "joints").measure
            is_joint = (size.states, size.inputs) == (2, 1) and measure[:2] == JointKeys().measure
            if not is_joint or scenario.plant.measured not in (None, [0, 1]):
                raise InputError(
                    f"{KEY}: {name} must be one joint, with its position and then its speed as "
                    "states, and its torque as the one input"
                )
        if optional := [name for name, own in scenario.subsystems.items() if own.optional]:
            raise InputError(
                f"{KEY}: each torque needs all joints, so {optional[0]} is not optional"
            )
        origin = mechanism.home.tolist() if mechanism else None
        return Description(file, names, scenario.robot.gravity, origin, scenario.robot.armature)

    def _require_one_each(self, count: int) -> None:
        if count != len(self._network.names):
            raise InputError(
                f"robot.joints: the robot has {count} joints, and the network "
                f"{len(self._network.names)} subsystems; list one joint for each, in order"
            )

    def _joints_of(self, name: str) -> list[Joint]:
        """Those that a trajectory can move."""
        k, size = self._place(name), self._network.sizes[name]
        if self._is_bridged and (own := self.wiring(name)).names:
            states = (
                (j, own.state_of(j, "position"), own.state_of(j, "velocity")) for j in own.commanded
            )
            found = [Joint(joint, name, position, speed) for joint, position, speed in states]
        elif self._mechanism is not None:
            measured = self._scenario.plant.measured or [0, 1]
            position, speed = (measured.index(i) if i in measured else -1 for i in (0, 1))
            found = [
                Joint(self._mechanism.names[k], name, position, speed, self._mechanism.home[k])
            ]
        else:
            found = [Joint(self._names[k], name, 0, 1)] if self._names else []
        return [
            joint if joint.speed < size.states else joint._replace(speed=-1)
            for joint in found
            if 0 <= joint.position < size.states and size.inputs
        ]

    def _commanded_positions(self, name: str) -> list[int]:
        """For each input, the state that it commands. Empty unless all are measured positions."""
        own = self.wiring(name)
        states = [own.state_of(joint, "position") for joint in own.commanded]
        size = self._network.sizes[name]
        fits = len(states) == size.inputs and all(0 <= k < size.states for k in states)
        return states if own.commands == "position" and fits and not self.description else []
