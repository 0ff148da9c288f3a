"""Probes a robot by listening to its joint states."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from rclpy.node import Node

from d3lmpc.commands.probe.rates import TIMING_SECONDS, Rates, listening
from d3lmpc.commands.probe.survey import Survey
from d3lmpc.scenario.problem import Problem
from d3lmpc_node.hardware.joints.devices import ARRAY, why_unheard
from d3lmpc_node.hardware.joints.states import JointStates
from d3lmpc_node.hardware.listeners import listeners

_UNITS = {"position": "rad or m", "velocity": "rad/s or m/s", "effort": "N·m or N"}


def survey(
    problem: Problem, wiring: Mapping[str, Any], stand_in: Mapping[str, Any] | None
) -> list[Survey]:
    scenario = problem.scenario
    with listening(scenario) as own:
        if stand_in is not None:
            from plant_sim.joint_robot import JointRobot

            def every(seconds: float, callback: Callable[[], None]) -> None:
                own.node.create_timer(seconds, callback)

            own.executor.add_node(JointRobot(scenario.ros.namespace, every, **stand_in))
        rates = Rates(scenario, (signal for keys in wiring.values() for signal in _signals(keys)))
        states = JointStates(own.node, wiring.values(), TIMING_SECONDS, time.monotonic, rates.note)
        rates.measure(own)
        return [_survey(problem, i, keys, own.node, states, rates) for i, keys in wiring.items()]


def _survey(
    problem: Problem,
    name: str,
    own: Mapping[str, Any],
    node: Node,
    states: JointStates,
    rates: Rates,
) -> Survey:
    network = problem.network
    found = Survey(name, f"the joints {', '.join(own['names'])} on {own['state_topic']}")
    for label, signal in zip(network.measured_signals(name), _signals(own), strict=True):
        value, (_, joint, field) = states.value(*signal), signal
        found.rows.append(
            (label, f"{field} of {joint}", *_shown(value, field), rates.of(signal, found))
        )
        if math.isnan(value):
            found.faults = found.faults or [states.why_missing(*signal)]
    commanded = [joint for joint in own["names"] if joint in own["command_order"]]
    field = own["interface"] or "effort"
    for label, joint in zip(network.input_signals(name), commanded, strict=True):
        value = states.value(own["state_topic"], joint, field)
        entry = f"entry {own['command_order'].index(joint)} of the command"
        found.rows.append((label, f"{field} of {joint}", *_shown(value, field), entry))
    if not commanded:
        return found
    if fault := why_unheard(node, topic := own["command_topic"]):
        found.faults.append(fault)
    else:
        nodes = ", ".join(listeners(node, topic).get(ARRAY, ()))
        found.notes.append(f"{nodes} listens on {topic}, whether active or not")
    if own["interface"] is None:
        found.notes.append("its commands are taken for efforts; if not, set joints.interface")
    return found


def _signals(own: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    return [(own["state_topic"], j, field) for field in own["measure"] for j in own["names"]]


def _shown(value: float, field: str) -> tuple[str, str]:
    return (
        ("", "not reported") if math.isnan(value) else (repr(value), f"{value:.4g} {_UNITS[field]}")
    )
