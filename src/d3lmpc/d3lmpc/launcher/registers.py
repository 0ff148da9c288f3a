"""Refuses Modbus wiring that can be seen to be wrong with no device at hand."""

import math
from collections.abc import Hashable

from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Subsystem
from d3lmpc_core.errors import InputError
from d3lmpc_node.hardware.modbus.fit import check_values
from d3lmpc_node.hardware.modbus.register_map import RegisterMap


def check_registers(problem: Problem, wiring: Wiring) -> None:
    writers: dict[Hashable, str] = {}
    for name, given in wiring.modbus.items():
        try:
            own = RegisterMap(given, problem.scenario.period, chains=None)
        except InputError as error:
            raise InputError(f"modbus of {name}: {error}") from None
        _check_named_inputs(problem, name, own)
        check_values(name, own, problem.objectives[name], words=None)
        device = (given["host"] or name).lower(), given["port"]
        for register in own.written:
            for place in register.places:
                if (device, place) in writers:
                    first = writers[device, place]
                    raise InputError(f"{register.label} is written twice, by {first} and {name}")
                writers[device, place] = name


def _check_named_inputs(problem: Problem, name: str, own: RegisterMap) -> None:
    scenario, objective = problem.scenario, problem.objectives[name]
    sections = scenario.limits, scenario.subsystems.get(name, Subsystem()).limits
    for k, (register, control) in enumerate(zip(own.inputs, own.controls, strict=True)):
        if register.point and math.isinf(objective.u_max[k] - objective.u_min[k]):
            raise InputError(f"give limits.u_min and limits.u_max of {name} for {register.point}")
        if control and control.zero_means and all(given.u_safe is None for given in sections):
            raise InputError(
                f"give limits.u_safe of {name}: by default it is as near to 0 as the limits "
                f"allow, and to {register.point}, 0 means {control.zero_means}"
            )
