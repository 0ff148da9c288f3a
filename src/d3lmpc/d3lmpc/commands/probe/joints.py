"""Probes a robot by listening to its joint states."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from rclpy.node import Node

from d3lmpc.commands.onlooker import onlooker
from d3lmpc.commands.probe.survey import Survey
from d3lmpc.scenario.problem import Problem
from d3lmpc_node.hardware.joints.devices import listeners
from d3lmpc_node.hardware.joints.states import JointStates

_FINDING_SECONDS, _TIMING_SECONDS = 10.0, 2.0
# The bridge takes the latest value, whose age must be small beside the period.
_STATES_A_PERIOD = 10
_UNITS = {"position": "rad or m", "velocity": "rad/s or m/s", "effort": "N·m or N"}
_Signal = tuple[str, str, str]


def survey_joints(
    problem: Problem, wiring: Mapping[str, Any], stand_in: Mapping[str, Any] | None
) -> list[Survey]:
    scenario = problem.scenario
    # A scenario of several hosts is not on loopback unless it says so.
    on_loopback = scenario.ros.discovery == "loopback" or not (
        scenario.ros.discovery or scenario.hosts
    )
    with onlooker("probe", on_loopback) as own:
        if stand_in is not None:
            from plant_sim.pendulum_robot import PendulumRobot

            def every(seconds: float, callback: Callable[[], None]) -> None:
                own.node.create_timer(seconds, callback)

            own.executor.add_node(PendulumRobot(scenario.ros.namespace, every, **stand_in))
        robot = _Robot(own.node, wiring, scenario.ros.use_sim_time)
        own.listen(min(_FINDING_SECONDS, scenario.ros.timeout), robot.is_found)
        robot.count_anew()
        own.listen(_TIMING_SECONDS)
        return [robot.survey(problem, name) for name in wiring]


class _Robot:
    """Counts how often each signal is fresh, by the bridge's own rule."""

    def __init__(self, node: Node, wiring: Mapping[str, Any], use_sim_time: bool) -> None:
        self._node, self._wiring, self._use_sim_time = node, wiring, use_sim_time
        self._states = JointStates(
            node, wiring.values(), _TIMING_SECONDS, time.monotonic, self._note
        )
        # When each signal was fresh: on the steady clock, or by its stamp in simulated time.
        self._times: dict[_Signal, list[float]] = {
            signal: [] for own in wiring.values() for signal in _signals(own)
        }

    def _note(self, signal: _Signal, stamp: float) -> None:
        if signal in self._times:
            self._times[signal].append(stamp if self._use_sim_time and stamp else time.monotonic())

    def is_found(self) -> bool:
        return all(self._times.values())

    def count_anew(self) -> None:
        for times in self._times.values():
            del times[:-1]

    def survey(self, problem: Problem, name: str) -> Survey:
        own, network = self._wiring[name], problem.network
        survey = Survey(name, f"the joints {', '.join(own['names'])} on {own['state_topic']}")
        for label, signal in zip(network.measured_signals(name), _signals(own), strict=True):
            value, times = self._states.value(*signal), self._times[signal]
            interval = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else 0.0
            rate = f"{1 / interval:.3g} Hz" if interval > 0 else ""
            survey.rows.append(
                (label, f"{signal[2]} of {signal[1]}", *_shown(value, signal[2]), rate)
            )
            survey.shortest_period = max(survey.shortest_period, _STATES_A_PERIOD * interval)
            if math.isnan(value):
                survey.faults = survey.faults or [self._states.why_missing(*signal)]
        commanded = [joint for joint in own["names"] if joint in own["command_order"]]
        field = own["applied"] if own["applied"] in _UNITS else "effort"
        for label, joint in zip(network.input_signals(name), commanded, strict=True):
            value = self._states.value(own["state_topic"], joint, field)
            entry = f"entry {own['command_order'].index(joint)} of the command"
            survey.rows.append((label, f"{field} of {joint}", *_shown(value, field), entry))
        if commanded:
            topic = own["command_topic"]
            if nodes := listeners(self._node, topic):
                survey.notes.append(f"{', '.join(nodes)} listens on {topic}, whether active or not")
            else:
                survey.faults.append(f"nothing listens on {topic}; check joints.command_topic")
        return survey


def _signals(own: Mapping[str, Any]) -> list[_Signal]:
    return [(own["state_topic"], j, field) for field in own["measure"] for j in own["names"]]


def _shown(value: float, field: str) -> tuple[str, str]:
    return (
        ("", "not reported") if math.isnan(value) else (repr(value), f"{value:.4g} {_UNITS[field]}")
    )
