"""Between the core's messages and ROS messages, and the quality of service of each topic."""

import array
import contextlib
from collections.abc import Iterable

import numpy as np
from d3lmpc_msgs import msg
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from d3lmpc_core.messages import Bulletin, Claim, Finding, Iterate, Payload, Share
from d3lmpc_core.numerics.arrays import Floats

RELIABLE = QoSProfile(depth=10)
# Matches reliable publishers too. The protocol repeats what is lost sooner than DDS would.
BEST_EFFORT = QoSProfile(depth=4, reliability=ReliabilityPolicy.BEST_EFFORT)
# Deep enough to keep every stage of learning for whoever starts late.
LATCHED = QoSProfile(depth=64, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# For a monitor that starts late or falls behind. Fast DDS keeps no more by default.
REPORTS = QoSProfile(depth=400, durability=DurabilityPolicy.TRANSIENT_LOCAL)
NEW_REPORTS = QoSProfile(depth=REPORTS.depth)


def doubles(values: Floats) -> "array.array[float]":
    """The quickest way to fill a `float64[]` field."""
    return array.array("d", np.asarray(values, dtype=np.float64).tobytes())


def to_arrays(payload: Payload) -> list[msg.NamedArray]:
    return [
        msg.NamedArray(name=name, shape=list(values.shape), values=doubles(values))
        for name, values in payload.items()
    ]


def from_arrays(arrays: Iterable[msg.NamedArray]) -> Payload:
    """An array whose shape does not fit its values is left out."""
    payload = {}
    for named in arrays:
        with contextlib.suppress(ValueError):
            payload[named.name] = np.array(named.values).reshape(named.shape)
    return payload


def to_share(share: Share) -> msg.Share:
    return msg.Share(stage=share.stage, arrays=to_arrays(share.payload))


def from_share(sender: str, message: msg.Share) -> Share:
    return Share(sender, message.stage, from_arrays(message.arrays))


def to_bulletin(bulletin: Bulletin) -> msg.Share:
    return msg.Share(arrays=to_arrays(bulletin.payload))


def from_bulletin(sender: str, message: msg.Share) -> Bulletin:
    return Bulletin(sender, from_arrays(message.arrays))


def fill_iterate(message: msg.Iterate, iterate: Iterate) -> msg.Iterate:
    message.step, message.round = iterate.step, iterate.round
    message.last, message.absent = iterate.last, iterate.absent
    message.values = doubles(iterate.values)
    return message


def from_iterate(sender: str, message: msg.Iterate) -> Iterate:
    values = np.frombuffer(message.values)
    return Iterate(sender, message.step, message.round, message.last, message.absent, values)


def to_claim(claim: Claim) -> msg.Iterate:
    return msg.Iterate(
        step=claim.step, round=claim.round, last=claim.last, values=doubles(claim.values)
    )


def from_claim(sender: str, message: msg.Iterate) -> Claim:
    return Claim(sender, message.step, message.round, message.last, np.frombuffer(message.values))


def to_finding(finding: Finding) -> DiagnosticStatus:
    return DiagnosticStatus(
        level=DiagnosticStatus.ERROR if finding.is_fault else DiagnosticStatus.OK,
        name=finding.kind,
        message=finding.text,
        hardware_id=finding.subsystem,
        values=[KeyValue(key="step", value=str(finding.step))],
    )


def from_finding(message: DiagnosticStatus) -> Finding | None:
    """None if it names no step."""
    step = {pair.key: pair.value for pair in message.values}.get("step", "")
    if not (step.isascii() and step.isdecimal() and len(step) <= 20):
        return None
    return Finding(message.hardware_id, int(step), message.name, message.message)
