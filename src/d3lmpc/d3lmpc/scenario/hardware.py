"""The sections for devices: where each subsystem's signals are on the hardware."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from d3lmpc.scenario.base import Count, Number, Section
from d3lmpc_core.fields import Field as MessageField

_LAST_ADDRESS = 0xFFFF
_WORD_BITS = 16
_INTERFACES = {
    **dict.fromkeys(["effort", "torque", "force"], "effort"),
    **dict.fromkeys(["velocity", "cmd_vel", "twist"], "velocity"),
    "position": "position",
}


class Kind(NamedTuple):
    """A subsystem has this kind of device if its section gives a key of `chosen_by`.

    The bridge drives it by `d3lmpc_node.hardware.NAME.devices`, the launcher checks it by
    `launcher.devices.NAME`, and `commands.probe.NAME` probes it.
    """

    chosen_by: tuple[str, ...]
    # Whether it is reached over ROS topics, and so can follow `/clock`.
    is_ros: bool
    # The value of `stand_in` that gives every subsystem such a device.
    stand_in: str | None = None


# By the name of each one's section.
DEVICES = {
    "joints": Kind(("names",), is_ros=True),
    "topics": Kind(("states",), is_ros=True),
    "modbus": Kind(("host", "serial"), is_ros=False, stand_in="inverters"),
}


def interface_in(name: str) -> str | None:
    """What a topic's name says that it commands. The last word counts, after any namespace."""
    words = re.findall("|".join(_INTERFACES), name.lower())
    return _INTERFACES[words[-1]] if words else None


def _absolute_topic(name: str) -> str:
    if len(name) > 200 or not re.fullmatch(r"(/[A-Za-z_][A-Za-z0-9_]*)+", name):
        raise ValueError(f"expected a full topic name such as /joint_states, not {name!r}")
    return name


def distinct(names: list[str]) -> list[str]:
    for number, name in enumerate(names):
        if name in names[:number]:
            raise ValueError(f"{name!r} is listed twice")
    return names


def _message_field(text: str) -> str:
    if (field := MessageField.named(text)) is None:
        raise ValueError(
            f"expected a topic and a field such as /odom.twist.twist.linear.x, not {text!r:.80}"
        )
    _absolute_topic(field.topic)
    return text


def _point_name(name: str) -> str:
    if not re.fullmatch(r"\d{1,5}(\.[\w-]{1,40}){1,4}", name, re.ASCII):
        raise ValueError(f"expected a SunSpec model and point such as 701.Hz, not {name!r}")
    return name


def _bare_host(host: str) -> str:
    if not re.fullmatch(r"[\w.-]+|[\w.%]*:[\w.%]*:[\w.:%]*", host):
        raise ValueError(f"expected a host name or an IP address with no port, not {host!r}")
    return host


def _device_file(path: str) -> str:
    # pyserial would take any other text for a URL.
    if not re.fullmatch(r"/[^\0]+", path) or "://" in path:
        raise ValueError(f"expected a full path such as /dev/ttyUSB0, not {path!r:.80}")
    return path


_Topic = Annotated[str, AfterValidator(_absolute_topic)]
_Names = Annotated[list[str], AfterValidator(distinct)]
_Fields = Annotated[list[Literal["position", "velocity", "effort"]], AfterValidator(distinct)]
_Address = Annotated[Count, Field(ge=0, le=_LAST_ADDRESS)]
_Unit = Annotated[Count, Field(ge=0, le=255)]
_Type = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
_Seconds = Annotated[Number, Field(ge=0)]


class JointKeys(Section):
    names: _Names = Field(default_factory=list)
    """The subsystem's joints. By default its joint in `robot.joints`."""
    measure: _Fields = Field(["position", "velocity"], min_length=1)
    """Fields of `JointState`: `position`, `velocity` or `effort`. The states are the first field of
    each joint in `names`, then the second, and so on."""
    state_topic: _Topic = "/joint_states"
    """A `sensor_msgs/JointState` topic. Joints are matched by name, and may come in separate
    messages."""
    command_topic: _Topic | None = None
    """The `std_msgs/Float64MultiArray` topic of a `forward_command_controller`."""
    command_order: _Names = Field(default_factory=list)
    """That controller's `joints` parameter. Each entry must belong to a subsystem. A subsystem's
    inputs are those of its `names` that are listed here, in the order of `names`."""
    applied: Literal["auto", "command", "effort", "velocity", "position"] = "auto"
    """The field in which a joint reports its input, or `command` for none. `auto` believes `effort`
    once it has followed five commands, unless the interface is another."""
    interface: Literal["position", "velocity", "effort"] | None = None
    """What the commands are. By default the last such word in the topic's name, or else
    `joints.applied`."""

    @property
    def commands(self) -> str | None:
        """The interface, as far as any key tells."""
        reported = None if self.applied in ("auto", "command") else self.applied
        return self.interface or interface_in(self.command_topic or "") or reported

    @property
    def commanded(self) -> list[str]:
        return [joint for joint in self.names if joint in self.command_order]

    def state_of(self, joint: str, field: str) -> int:
        """Its number among the subsystem's signals, or -1 if it is not measured."""
        signals: list[tuple[str, str]] = [(own, of) for of in self.measure for own in self.names]
        return signals.index((joint, field)) if (joint, field) in signals else -1


class Topics(Section):
    states: list[Annotated[str, AfterValidator(_message_field)]] = Field(default_factory=list)
    """A topic and a field for each state and then each measured disturbance, as in
    `/imu.angular_velocity.z` or `/joint_states.position[elbow]`. A quaternion also has `roll`,
    `pitch` and `yaw`."""
    inputs: list[Annotated[str, AfterValidator(_message_field)]] = Field(default_factory=list)
    """The same for each input. Subsystems may share a message. Its other fields stay zero, and its
    header gets the time. An integer field is rounded within the limits."""


class RegisterKeys(Section):
    """Given by its `address`, or as a SunSpec `point`. The name of a point may stand for it all."""

    address: _Address | None = None
    """As sent on the wire, counted from 0. Many manuals count from 1."""
    point: Annotated[str, AfterValidator(_point_name)] | None = None
    """A SunSpec name, in place of `address`, `table`, `type`, `word_order` and `scale_factor`. A
    bare name stands for `{point: NAME}`."""
    unit: _Unit | None = None
    """For a register on another unit than `modbus.unit`, behind the same gateway."""
    type: _Type = "int16"
    """The register's type."""
    word_order: Literal["big", "little"] = "big"
    """`big` has the high word first, as in SunSpec."""
    scale: Number = 1.0
    """Units per count. The value is raw × `scale` × 10^SF + `offset`."""
    scale_factor: _Address | None = None
    """The address of a scale factor SF, in the same table."""
    offset: Number = 0.0
    """The value at a count of 0."""
    not_implemented: list[Count] | None = None
    """Raw values that are no measurement, or `[]` for none. By default SunSpec's: 0x8000 or 0xFFFF
    for 16 bits, and alike for more. A float that is not finite always counts as missing."""

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, given: Any) -> Any:
        return {"point": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _can_hold_a_value(self) -> Self:
        if not 1e-100 < abs(self.scale) < 1e100:
            raise ValueError(f"scale cannot be {self.scale:g}")
        if self.address is None:
            self._check_without_address()
        elif self.point is not None:
            raise ValueError("give either an address or a point, not both")
        elif self.address + int(self.type[-2:]) // 16 - 1 > _LAST_ADDRESS:
            raise ValueError(f"a {self.type} at {self.address} runs past the last address")
        return self

    def _check_without_address(self) -> None:
        if self.point is None:
            raise ValueError("address is missing; give it, or a SunSpec point such as 701.Hz")
        if laid_out := self.model_fields_set & {"type", "word_order", "scale_factor", "table"}:
            raise ValueError(f"SunSpec sets the {min(laid_out)} of {self.point}; remove that key")


class StateRegisterKeys(RegisterKeys):
    table: Literal["holding", "input"] = "holding"
    """The table that the state is read from."""


class Fallback(RegisterKeys):
    """With no address and no point, it sets the timers of the inputs that have a name."""

    type: _Type = "uint16"
    """The timer's type."""
    seconds: Number = Field(gt=0)
    """The timer's time: at least two periods. It is rounded up."""
    every: _Seconds | None = None
    """The most seconds between its writes. 0 is each period."""
    read_back: bool = True
    """Read the timer when it is armed, and refuse another value. Turn this off for a register that
    counts down."""

    @model_validator(mode="after")
    def _is_renewed_in_time(self) -> Self:
        if (self.every or 0) >= self.seconds:
            raise ValueError("every must be less than seconds, or the timer runs out")
        return self

    def _check_without_address(self) -> None:
        given = self.model_fields_set - {"seconds", "every", "read_back"}
        if self.point is not None or any(getattr(self, key) is not None for key in given):
            super()._check_without_address()


class Constant(RegisterKeys):
    value: Number
    """What it is set to."""
    every: _Seconds | None = None
    """The most seconds between its writes. 0 is each period, as a flag that commits the input
    needs."""


class Modbus(Section):
    host: Annotated[str, AfterValidator(_bare_host)] | None = None
    """The device's name or IP address."""
    port: Count = Field(502, ge=1, le=65535)
    """Its TCP port."""
    framing: Literal["tcp", "rtu"] = "tcp"
    """`rtu` is for a converter that passes a serial line's bytes through a TCP port."""
    serial: Annotated[str, AfterValidator(_device_file)] | None = None
    """In place of the host, the full path of a serial port, such as `/dev/serial/by-id/...`. Set
    the one that a subsystem lacks to `null`."""
    baud: Count = Field(9600, ge=50, le=12_000_000)
    """That port's rate. It has 8 data bits."""
    parity: Literal["none", "even", "odd"] = "none"
    """Its parity."""
    stop_bits: Count = Field(1, ge=1, le=2)
    """Its stop bits."""
    unit: _Unit = 1
    """The device's unit identifier; with RTU, from 1 to 247."""
    pause: _Seconds = Field(0.0, le=60)
    """Seconds from a reply to the next request."""
    connect_pause: _Seconds = Field(0.0, le=60)
    """Seconds from connecting to the first request. Owners of Huawei inverters report 1 to 5."""
    states: list[StateRegisterKeys] = Field(default_factory=list)
    """A register for each state, then one for each measured disturbance."""
    inputs: list[RegisterKeys] = Field(default_factory=list)
    """A register for each input."""
    fallback: Fallback | None = None
    """The register of the device's own timer, after which it drops the last input. Without
    `address` or `point`, it sets the timers of the inputs that have a SunSpec name. Those get five
    periods by default, and at least 2 s."""
    constants: list[Constant] = Field(default_factory=list)
    """Registers with a fixed value, such as a flag that enables the input. They stay set after the
    run."""
