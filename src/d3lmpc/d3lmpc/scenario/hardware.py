"""The `joints` and `modbus` sections: where each subsystem's signals are on the hardware."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from d3lmpc.scenario.base import Count, Number, Section

_LAST_ADDRESS = 0xFFFF
_WORD_BITS = 16


def _absolute_topic(name: str) -> str:
    if len(name) > 200 or not re.fullmatch(r"(/[A-Za-z_][A-Za-z0-9_]*)+", name):
        raise ValueError(f"expected a full topic name such as /joint_states, not {name!r}")
    return name


def _distinct(names: list[str]) -> list[str]:
    for number, name in enumerate(names):
        if name in names[:number]:
            raise ValueError(f"{name!r} is listed twice")
    return names


def _bare_host(host: str) -> str:
    if not re.fullmatch(r"[\w.-]+|[\w.%]*:[\w.%]*:[\w.:%]*", host):
        raise ValueError(f"expected a host name or an IP address with no port, not {host!r}")
    return host


_Topic = Annotated[str, AfterValidator(_absolute_topic)]
_Names = Annotated[list[str], AfterValidator(_distinct)]
_Fields = Annotated[list[Literal["position", "velocity", "effort"]], AfterValidator(_distinct)]
_Address = Annotated[Count, Field(ge=0, le=_LAST_ADDRESS)]
_Unit = Annotated[Count, Field(ge=0, le=255)]


class JointKeys(Section):
    names: _Names = Field(default_factory=list)
    measure: _Fields = Field(["position", "velocity"], min_length=1)
    state_topic: _Topic = "/joint_states"
    command_topic: _Topic | None = None
    command_order: _Names = Field(default_factory=list)


class RegisterKeys(Section):
    address: _Address
    # None: the unit of the device.
    unit: _Unit | None = None
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] = "int16"
    word_order: Literal["big", "little"] = "big"
    scale: Number = 1.0
    scale_factor: _Address | None = None
    offset: Number = 0.0
    not_implemented: list[Count] | None = None

    @model_validator(mode="after")
    def _can_hold_a_value(self) -> Self:
        if not 1e-100 < abs(self.scale) < 1e100:
            raise ValueError(f"scale cannot be {self.scale:g}")
        words = int(self.type[-2:]) // _WORD_BITS
        if self.address + words - 1 > _LAST_ADDRESS:
            raise ValueError(f"a {self.type} at {self.address} runs past the last address")
        return self


class StateRegisterKeys(RegisterKeys):
    table: Literal["holding", "input"] = "holding"


class Fallback(RegisterKeys):
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] = "uint16"
    seconds: Number = Field(gt=0)


class Constant(RegisterKeys):
    value: Number


class Modbus(Section):
    host: Annotated[str, AfterValidator(_bare_host)] | None = None
    port: Count = Field(502, ge=1, le=65535)
    unit: _Unit = 1
    states: list[StateRegisterKeys] = Field(default_factory=list)
    inputs: list[RegisterKeys] = Field(default_factory=list)
    fallback: Fallback | None = None
    constants: list[Constant] = Field(default_factory=list)
