"""The parameters of the bridge, and of the stand-in devices that a demo puts behind it."""

import importlib.util
import socket
from contextlib import ExitStack
from typing import Any

from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError

_LOOPBACK = "127.0.0.1"


def require_libraries(problem: Problem, wiring: Wiring) -> None:
    for needed, key, module, extra in (
        (bool(wiring.modbus), "modbus", "pymodbus", "modbus"),
        (problem.scenario.stand_in == "pendulums", "stand_in", "mujoco", "mujoco"),
    ):
        if needed and importlib.util.find_spec(module) is None:
            raise InputError(f'{key} needs {module}: pip install "d3lmpc[{extra}]"')


def bridge_parameters(problem: Problem, wiring: Wiring, record: bool) -> dict[str, Any]:
    scenario = problem.scenario
    return {
        "period": scenario.period,
        "subsystems": {
            name: {
                "size": size,
                "safe": problem.objectives[name].u_safe.tolist(),
                "excitation": problem.excitations[name].as_lists(),
            }
            for name, size in problem.network.sizes.items()
        },
        "joints": wiring.joints,
        "modbus": wiring.modbus,
        "record": record,
        "control": scenario.steps > 0,
        "shadow": scenario.shadow,
        "use_sim_time": scenario.ros.use_sim_time,
    }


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
