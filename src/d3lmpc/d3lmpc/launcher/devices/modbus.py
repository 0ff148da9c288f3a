"""The `modbus` section, checked as far as can be with no device at hand, and resolved."""

import math
import socket
from contextlib import ExitStack
from typing import Any

from d3lmpc.launcher.devices.base import DeviceWiring
from d3lmpc.scenario.hardware import Modbus
from d3lmpc_core.errors import InputError
from d3lmpc_core.extras import require_module
from d3lmpc_node.hardware.modbus import require_pymodbus
from d3lmpc_node.hardware.modbus.endpoint import Endpoint
from d3lmpc_node.hardware.modbus.fit import check_values
from d3lmpc_node.hardware.modbus.register_map import RegisterMap
from d3lmpc_node.hardware.modbus.timing import closing_seconds

_LOOPBACK = "127.0.0.1"
# A timer any shorter would run out whenever one write came late.
_LEAST_FALLBACK_PERIODS = 2
_RTU_UNITS = range(1, 248)


class Wiring(DeviceWiring):
    def resolve(self, name: str, section: Modbus) -> dict[str, Any]:
        period = self.problem.scenario.period
        if self.problem.settings.accelerations:
            raise InputError("robot.description needs joints or topics, and not modbus")
        if (section.host or section.serial) and self.problem.scenario.stand_in is not None:
            key = "host" if section.host else "serial"
            raise InputError(f"modbus.{key}: a stand-in takes the place of devices; remove either")
        if section.host and section.serial:
            raise InputError(
                f"{name} has both modbus.host and modbus.serial; set the one that it lacks to null"
            )
        self.check_count(
            name,
            (len(section.states), "modbus.states lists"),
            (len(section.inputs), "modbus.inputs lists"),
        )
        if section.fallback and section.fallback.seconds < _LEAST_FALLBACK_PERIODS * period:
            raise InputError(
                f"modbus.fallback.seconds of {name} must be at least {_LEAST_FALLBACK_PERIODS} "
                f"periods, {_LEAST_FALLBACK_PERIODS * period:g} s"
            )
        own = section.model_dump()
        for register in filter(
            None, [*own["states"], *own["inputs"], *own["constants"], own["fallback"]]
        ):
            register["unit"] = section.unit if register["unit"] is None else register["unit"]
            if Endpoint.of(own).is_rtu and register["unit"] not in _RTU_UNITS:
                raise InputError(
                    f"modbus.unit of {name} is {register['unit']}, but RTU has the units 1 to 247; "
                    "a write to 0 would go to all"
                )
        return own

    def check_here(self) -> None:
        problem = self.problem
        require_pymodbus()
        if problem.scenario.stand_in is not None:
            require_module("sunspec2", "modbus", "stand_in needs pysunspec2")
        if any(own["serial"] for own in self.parameters.values()):
            require_module("serial", "modbus", "modbus.serial needs pyserial")
        first_on: dict[str, tuple[str, dict[str, Any]]] = {}
        for name, given in self.parameters.items():
            try:
                own = RegisterMap(given, problem.scenario.period, chains=None)
            except InputError as error:
                raise InputError(f"modbus of {name}: {error}") from None
            self._check_named_inputs(name, own)
            check_values(name, own, problem.objectives[name], words=None)
            endpoint = Endpoint.of(given | {"host": given["host"] or name})
            device = endpoint.identity
            other, settings = first_on.setdefault(device, (name, endpoint.settings))
            for key in (key for key in settings if settings[key] != endpoint.settings[key]):
                raise InputError(f"{other} and {name} share {endpoint}, but differ in modbus.{key}")
            for register in own.written:
                for place in register.places:
                    self.write(name, (device, place), register.label)

    def seconds_to_stop(self) -> float:
        period = self.problem.scenario.period
        return period + closing_seconds(self.parameters.values(), period)

    def stand_in(self, held: ExitStack) -> dict[str, Any]:
        """The inverters get free ports, and `parameters` are led to them."""
        for own in self.parameters.values():
            # Bound but not listening: only a server that asks for this very port can have it.
            reserved = held.enter_context(socket.socket())
            reserved.bind((_LOOPBACK, 0))
            reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            own["host"], own["port"] = reserved.getsockname()
            own["framing"] = "tcp"
        network = self.problem.network
        return {
            "inverters": {
                "addresses": [(own["host"], own["port"]) for own in self.parameters.values()],
                "lines": [
                    (network.position[j], network.position[i]) for j, i in network.graph.edges
                ],
            }
        }

    def _check_named_inputs(self, name: str, own: RegisterMap) -> None:
        objective = self.problem.objectives[name]
        for k, (register, control) in enumerate(zip(own.inputs, own.controls, strict=True)):
            if register.point and math.isinf(objective.u_max[k] - objective.u_min[k]):
                raise InputError(
                    f"give limits.u_min and limits.u_max of {name} for {register.point}"
                )
            if control and control.zero_means and self.lacks_safe_input(name):
                key = "u_start" if objective.holds else "u_safe"
                raise InputError(
                    f"give limits.{key} of {name}: by default it is as near to 0 as the limits "
                    f"allow, and to {register.point}, 0 means {control.zero_means}"
                )
