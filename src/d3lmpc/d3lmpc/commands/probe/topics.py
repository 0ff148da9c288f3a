"""Probes devices behind fields of any topics, by listening."""

import math
import time
from collections.abc import Mapping
from typing import Any

from rclpy.node import Node

from d3lmpc.commands.probe.rates import TIMING_SECONDS, Rates, listening
from d3lmpc.commands.probe.survey import Survey
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError, RunError
from d3lmpc_core.fields import Field
from d3lmpc_node.hardware.listeners import listeners
from d3lmpc_node.hardware.topics.devices import command_type, fields_of, why_unheard
from d3lmpc_node.hardware.topics.states import TopicStates


def survey(problem: Problem, wiring: Mapping[str, Any], stand_in: None) -> list[Survey]:
    read, written = fields_of(wiring, "states"), fields_of(wiring, "inputs")
    fields, network, surveys = [f for own in read.values() for f in own], problem.network, []
    with listening(problem.scenario) as own:
        rates = Rates(problem.scenario, fields)
        states = TopicStates(own.node, fields, TIMING_SECONDS, time.monotonic, rates.note)
        try:
            rates.measure(own, states.connect)
        except InputError as error:
            raise RunError(str(error)) from None
        for name in wiring:
            topics = dict.fromkeys(field.topic for field in read[name])
            title = ", ".join(
                f"{states.types.get(topic, 'nothing')} on {topic}" for topic in topics
            )
            surveys.append(found := Survey(name, title))
            for label, field in zip(network.measured_signals(name), read[name], strict=True):
                value = states.value(field)
                shown = ("", "not reported") if math.isnan(value) else (repr(value), f"{value:.4g}")
                found.rows.append((label, str(field), *shown, rates.of(field, found)))
                if math.isnan(value):
                    found.faults = found.faults or [states.why_missing(field)]
            for label, field in zip(network.input_signals(name), written[name], strict=True):
                found.rows.append((label, str(field), "", "", "a command"))
            _note_listeners(own.node, written[name], found)
    return surveys


def _note_listeners(node: Node, fields: list[Field], found: Survey) -> None:
    for topic in dict.fromkeys(field.topic for field in fields):
        try:
            if command_type(node, topic, (own for own in fields if own.topic == topic)) is None:
                found.faults.append(why_unheard(topic))
        except InputError as error:
            found.faults.append(str(error))
        for kind, nodes in listeners(node, topic).items():
            found.notes.append(f"{', '.join(nodes)} listens to {kind} on {topic}")
