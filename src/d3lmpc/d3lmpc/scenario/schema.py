"""The top level of a scenario."""

import re
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from d3lmpc.scenario.base import Count, File, Number, Numbers, Section
from d3lmpc.scenario.controller import ControllerKeys, Cost, Limits, OwnControllerKeys
from d3lmpc.scenario.coupling_keys import CouplingKeys
from d3lmpc.scenario.data import Data, Exciting
from d3lmpc.scenario.hardware import DEVICES, JointKeys, Modbus, Topics
from d3lmpc.scenario.plant import OwnPlantKeys, Plant
from d3lmpc.scenario.records import DEFAULT_SIZE, RecordKeys
from d3lmpc.scenario.robot_keys import RobotKeys
from d3lmpc.scenario.schedule import ScheduleKeys
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.topics import DEFAULT_NAMESPACE

# ROS allows 247 characters, which must also hold a subsystem's name and a service's.
_LONGEST_NAMESPACE = 120


class Subsystem(Section):
    """Overrides for one subsystem, key by key."""

    optional: bool = False
    """Whether it may be absent, at the start or later."""
    needs: list[str] | None = None
    """The subsystems without which it falls back. `tune` fills this in."""
    plant: OwnPlantKeys = OwnPlantKeys()
    controller: OwnControllerKeys = OwnControllerKeys()
    cost: Cost = Cost()
    limits: Limits = Limits()
    setpoint: Numbers = None
    data: Exciting = Exciting()
    joints: JointKeys = JointKeys()
    topics: Topics = Topics()
    modbus: Modbus = Modbus()


class Ros(Section):
    discovery: Literal["loopback", "system"] | None = None
    """`loopback` keeps the run on its machine, and is the default unless `host:=` is given.
    `system` leaves discovery as your environment sets it, which usually means the whole subnet."""
    timeout: Number = Field(30.0, gt=0)
    """Seconds of silence that end a lock-step run, a real-time run that has not begun to control,
    or one with a device that has never given a state."""
    use_sim_time: bool = False
    """Take stamps, and the time at which a state is overdue, from `/clock`. Waits for neighbours
    stay on the steady clock. It needs an external plant."""
    autostart: bool = True
    """With `false`, nodes wait for `ros2 lifecycle set`. That needs an external plant."""
    namespace: str = DEFAULT_NAMESPACE
    """The prefix of every node and topic."""
    respawn: bool | Literal["always"] = False
    """In real time, restart a controller process or the bridge if it dies. With `always`, never
    give up."""

    @field_validator("respawn", mode="wrap")
    @classmethod
    def _is_known(cls, given: Any, check: ValidatorFunctionWrapHandler) -> Any:
        try:
            return check(given)
        except ValidationError:
            raise ValueError(f"expected true, false or always, not {given!r:.60}") from None

    @field_validator("namespace")
    @classmethod
    def _absolute(cls, name: str) -> str:
        full = "/" + name.removeprefix("/").removesuffix("/")
        valid = name == "/" or re.fullmatch(r"(/[A-Za-z_][A-Za-z0-9_]*)+", full)
        if not valid or len(full) > _LONGEST_NAMESPACE:
            raise ValueError(
                f"expected a name such as /lab/rig2, of up to {_LONGEST_NAMESPACE} letters, digits "
                f"and underscores, with no digit after a slash, not {name!r:.60}"
            )
        return full


class Scenario(Section):
    topology: Topology = Topology()
    plant: Plant = Plant()
    period: Number = Field(0.2, ge=1e-6, le=1e6)
    """Seconds per step."""
    steps: Count = Field(30, ge=0, le=10**9)
    """Steps of control. A run on an external plant goes on until it is stopped, unless it has
    `stop_after_steps`, or has a bridge and gives this key."""
    stop_after_steps: bool = False
    """End a run with a driver of your own after `steps`, as a test needs."""
    clock: Literal["lockstep", "realtime"] = "lockstep"
    """With `lockstep` the plant waits for each command. With `realtime` it never does, and each
    command is for the next step."""
    controller: ControllerKeys = ControllerKeys()
    cost: Cost = Cost()
    limits: Limits = Limits()
    setpoint: Numbers = None
    """The state to reach. By default 0, or a robot's first pose."""
    reference: ScheduleKeys = ScheduleKeys()
    schedule: ScheduleKeys = ScheduleKeys()
    couplings: list[CouplingKeys] = Field(default_factory=list)
    data: Data = Data()
    subsystems: dict[str, Subsystem] = Field(default_factory=dict)
    hosts: dict[str, list[str]] = Field(default_factory=dict)
    """Each machine's name, with the list of its subsystems."""
    ros: Ros = Ros()
    joints: JointKeys = JointKeys()
    topics: Topics = Topics()
    modbus: Modbus = Modbus()
    robot: RobotKeys = RobotKeys()
    records: RecordKeys = RecordKeys()
    takeover: bool = False
    """Modbus devices keep the inputs that they have until the first plan."""
    shadow: bool = False
    """Compute and log commands, and send nothing. It needs an external plant and given data, and
    works with a driver of your own too."""
    stand_in: Literal["pendulums", "inverters"] | File | None = Field(
        None, union_mode="left_to_right"
    )
    """Start simulated devices in place of hardware: those of a demo, or the arm of an MJCF or URDF
    file, whose joints then take efforts or drive their own actuators."""

    @field_validator("stand_in", mode="before")
    @classmethod
    def _is_known(cls, given: Any) -> Any:
        is_file = isinstance(given, str | Path) and Path(given).suffix
        if not (is_file or given in (None, "pendulums", "inverters")):
            raise ValueError(f"expected pendulums, inverters or an arm's file, not {given!r:.60}")
        return given

    def section(self, name: str, key: str) -> Any:
        """A section as it holds for one subsystem, which may override it key by key."""
        shared = getattr(self, key)
        if name not in self.subsystems:
            return shared
        own = getattr(self.subsystems[name], key)
        return shared.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    @property
    def bridged(self) -> bool:
        """Whether the stack connects to the hardware itself."""
        return self.stand_in is not None or any(map(self._uses, DEVICES))

    @property
    def ends(self) -> bool:
        """Whether a run ends after `steps`, and not only when it is stopped."""
        asked = self.stop_after_steps or (self.bridged and "steps" in self.model_fields_set)
        return self.plant.kind != "external" or asked

    @property
    def can_follow_clock(self) -> bool:
        """Whether the plant's time may be that of `/clock`."""
        on_wall_clock = (key for key, kind in DEVICES.items() if not kind.is_ros)
        external = self.plant.kind == "external"
        return external and not (self.stand_in or any(map(self._uses, on_wall_clock)))

    @property
    def record_size(self) -> int | None:
        """The most bytes of records to keep. Those that would grow without end have a default."""
        keys = self.records
        if "max_size" in keys.model_fields_set or (self.ends and keys.folder is None):
            return keys.max_size
        return DEFAULT_SIZE

    def _uses(self, key: str) -> bool:
        return any(getattr(own, key).model_fields_set for own in (self, *self.subsystems.values()))

    @model_validator(mode="after")
    def _hardware_can_be_driven(self) -> Self:
        external = self.plant.kind == "external"
        if self.bridged and not (external and self.clock == "realtime"):
            raise ValueError(
                f"{', '.join(DEVICES)} and stand_in need plant.kind: external and clock: realtime"
            )
        if self.shadow and not external:
            raise ValueError("shadow applies to an external plant only")
        if self.shadow and self.data.record:
            raise ValueError(
                "shadow sends nothing, so it cannot record: set data.record to false, "
                "and give data.file or data.saved"
            )
        if self.steps == 0 and not (self.bridged and self.data.record):
            raise ValueError("steps must be at least 1, except to record through a bridge")
        if self.ros.use_sim_time and external and not self.can_follow_clock:
            raise ValueError("ros.use_sim_time: Modbus devices and stand-ins follow the wall clock")
        return self

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        external = self.plant.kind == "external"
        if self.plant.kind == "linear" and self.topology.model_fields_set:
            raise ValueError(
                "topology: a linear plant's graph is read off A; remove topology and n"
            )
        if self.robot.model_fields_set and self.plant.kind not in ("external", "mujoco"):
            raise ValueError(f"robot needs plant.kind external or mujoco, not {self.plant.kind}")
        if self.data.file is not None and self.data.record:
            raise ValueError("data: give either a file or record, not both")
        if self.ros.use_sim_time and not external:
            raise ValueError("ros.use_sim_time needs an external plant that publishes /clock")
        if not self.ros.autostart and not external:
            raise ValueError("ros.autostart can be off for an external plant only")
        if self.ros.respawn and self.clock != "realtime":
            raise ValueError(
                "ros.respawn needs clock: realtime; a lock-step run ends with a process"
            )
        if self.plant.host is not None and self.plant.host not in self.hosts:
            raise ValueError(f"plant.host: {self.plant.host} is not among hosts")
        for name, own in self.subsystems.items():
            if own.plant.model_fields_set - {"angles"} and not external:
                raise ValueError(f"subsystems.{name}.plant applies to an external plant only")
        return self
