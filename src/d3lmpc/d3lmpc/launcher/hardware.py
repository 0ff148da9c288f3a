"""The parameters of the bridge, and of the stand-in devices that a demo puts behind it."""

import importlib.util
import socket
from contextlib import ExitStack
from typing import Any

from d3lmpc.launcher.registers import check_registers
from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError
from d3lmpc_node.hardware.modbus import require_pymodbus
from d3lmpc_node.hardware.modbus.timing import closing_seconds

_LOOPBACK = "127.0.0.1"


def check_wiring(problem: Problem, wiring: Wiring) -> None:
    """What only the bridge's machine can check, since others need not have the libraries."""
    if wiring.modbus:
        require_pymodbus()
    for stand_in, module, package, extra in (
        ("pendulums", "mujoco", "mujoco", "mujoco"),
        ("inverters", "sunspec2", "pysunspec2", "modbus"),
    ):
        if problem.scenario.stand_in == stand_in and importlib.util.find_spec(module) is None:
            raise InputError(f'stand_in needs {package}: pip install "d3lmpc[{extra}]"')
    check_registers(problem, wiring)


def bridge_parameters(problem: Problem, wiring: Wiring, record: bool) -> dict[str, Any]:
    scenario, network = problem.scenario, problem.network
    return {
        "period": scenario.period,
        "subsystems": {
            name: {
                "size": size,
                "objective": problem.objectives[name].as_lists(),
                "excitation": problem.excitations[name].as_lists(),
                "acts_on": network.outgoing(name, 1),
                "optional": name in problem.settings.optional,
            }
            for name, size in network.sizes.items()
        },
        "joints": wiring.joints,
        "modbus": wiring.modbus,
        "mode": {
            "samples": problem.recording_plan.steps if record and problem.recording_plan else 0,
            "history": problem.settings.history,
            "control": scenario.steps > 0,
            "shadow": scenario.shadow,
        },
        "use_sim_time": scenario.ros.use_sim_time,
        "timeout": scenario.ros.timeout,
    }


def seconds_to_stop(problem: Problem, wiring: Wiring) -> float:
    """What the bridge may need to deliver the safe inputs, beyond what any process is given."""
    period = problem.scenario.period
    return period + closing_seconds(wiring.modbus.values(), period) if wiring.modbus else 0.0


def stand_in_parameters(problem: Problem, wiring: Wiring, held: ExitStack) -> dict[str, Any]:
    """Stand-in inverters get free ports, which `held` keeps free, and `wiring` is led to them."""
    if problem.scenario.stand_in == "pendulums":
        first = next(own for own in wiring.joints.values() if own["command_order"])
        return {
            "pendulums": {
                "names": [joint for own in wiring.joints.values() for joint in own["names"]],
                "interval": problem.scenario.period / 20,
                **{key: first[key] for key in ("state_topic", "command_topic", "command_order")},
            }
        }
    for own in wiring.modbus.values():
        # Bound but not listening: only a server that asks for this very port can have it.
        reserved = held.enter_context(socket.socket())
        reserved.bind((_LOOPBACK, 0))
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        own["host"], own["port"] = reserved.getsockname()
    position = problem.network.position
    return {
        "inverters": {
            "addresses": [(own["host"], own["port"]) for own in wiring.modbus.values()],
            "lines": [(position[j], position[i]) for j, i in problem.network.graph.edges],
        }
    }
