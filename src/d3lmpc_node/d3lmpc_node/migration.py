"""Turns a restart command that an earlier release stored into today's."""

import math
import re
import sys
from typing import Any

_MOVED = {
    "d3lmpc_node.host": "d3lmpc_node.controller.host",
    "d3lmpc_node.bridge": "d3lmpc_node.hardware.bridge",
    "d3lmpc.launcher.monitor": "d3lmpc.processes.monitor",
    "d3lmpc.launcher.bridge_monitor": "d3lmpc.processes.bridge_monitor",
    "d3lmpc.launcher.stand_in": "d3lmpc.processes.stand_in",
}


def migrate(module: str, parameters: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The module's name and the keys tell the age of its parameters. Today's pass unchanged."""
    if module == "d3lmpc.launcher.monitor" and parameters["simulates"]:
        return "d3lmpc.processes.simulator", parameters
    if module == "d3lmpc_node.bridge":
        parameters = _bridge(parameters)
    module = _MOVED.get(module, module)
    if module == "d3lmpc_node.hardware.bridge" and "devices" not in parameters:
        parameters = dict(parameters)
        kinds = {kind: parameters.pop(kind) for kind in ("joints", "modbus")}
        kinds["joints"] = {name: _with_interface(own) for name, own in kinds["joints"].items()}
        parameters["devices"] = {kind: wiring for kind, wiring in kinds.items() if wiring}
    return module, parameters


def _with_interface(stored: dict[str, Any]) -> dict[str, Any]:
    named = re.search("position|velocity", stored["command_topic"] or "")
    return stored | {"interface": named and named[0]}


def _bridge(stored: dict[str, Any]) -> dict[str, Any]:
    """What the file does not say is set so that the devices are driven as they were then."""
    return {
        "period": stored["period"],
        "subsystems": {
            name: _subsystem(name, own, stored["modbus"].get(name, {}).get("limits"))
            for name, own in stored["subsystems"].items()
        },
        "joints": {name: own | {"applied": "command"} for name, own in stored["joints"].items()},
        "modbus": {name: _device(own) for name, own in stored["modbus"].items()},
        "mode": {
            # The length of the recording is unknown, so the verdict on its effect is never due.
            "samples": sys.maxsize if stored["record"] else 0,
            "history": 0,
            "control": stored["control"],
            "shadow": stored["shadow"],
        },
        "use_sim_time": stored["use_sim_time"],
        "timeout": math.inf,
    }


def _subsystem(
    name: str, stored: dict[str, Any], limits: list[list[float]] | None
) -> dict[str, Any]:
    """Only Modbus devices had their limits stored. The controllers announce those of all."""
    objective = {"u_safe": stored["safe"]}
    if limits:
        objective["u_min"], objective["u_max"] = map(list, zip(*limits, strict=True))
    return {
        "size": stored["size"],
        "objective": objective,
        "excitation": stored["excitation"],
        "acts_on": [name],
    }


def _device(stored: dict[str, Any]) -> dict[str, Any]:
    by_address: dict[str, Any] = {"point": None}
    each_period = by_address | {"every": 0.0}
    fallback = None
    if stored["fallback"]:
        register, seconds = stored["fallback"]
        fallback = register | each_period | {"seconds": seconds, "read_back": False}
    return {
        "host": stored["host"],
        "port": stored["port"],
        "unit": stored["states"][0]["unit"],
        "pause": 0.0,
        "connect_pause": 0.0,
        "states": [register | by_address for register in stored["states"]],
        "inputs": [register | by_address for register in stored["inputs"]],
        "fallback": fallback,
        "constants": [own | each_period | {"value": value} for own, value in stored["constants"]],
    }
