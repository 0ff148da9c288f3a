"""The Modbus side of a bridge, wired by a scenario, for tests that call its periods themselves."""

import time
from contextlib import ExitStack, closing

import numpy as np

from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_node.hardware.modbus.devices import ModbusDevices
from support.modbus_servers import Gateway, ModbusServer

MAP = {"states": [{"address": 0}], "inputs": [{"address": 10, "scale": 0.01}]}
SAFE = 0.25


class ModbusRig(ExitStack):
    """Take it from the `modbus` fixture."""

    def serve(self, *units, numbers=None):
        numbered = dict(zip(numbers or range(1, len(units) + 1), units, strict=True))
        return self.enter_context(closing(ModbusServer(numbered)))

    def gateway(self, *units, **options):
        return self.enter_context(closing(Gateway(self.serve(*units), **options)))

    def scenario(self, ends, period=4.0, limits=None, **modbus):
        """A subsystem for each (port, unit). The period is long, for a busy machine."""
        modbus = {"host": "127.0.0.1"} | MAP | modbus
        return {
            "topology": {"n": len(ends)},
            "plant": {
                "kind": "external",
                "states": len(modbus["states"]),
                "inputs": len(modbus["inputs"]),
            },
            "clock": "realtime",
            "period": period,
            "limits": {"u_safe": SAFE} if limits is None else limits,
            "modbus": modbus,
            "subsystems": {
                f"s{i}": {"modbus": {"port": port, "unit": unit}}
                for i, (port, unit) in enumerate(ends)
            },
        }

    def connect(self, *units, **keys):
        """Each unit on a server of its own."""
        self.servers = [self.serve(unit) for unit in units]
        self.wire([(server.port, 1) for server in self.servers], **keys)

    def wire(self, ends, shadow=False, patient=False, **keys):
        problem = Problem(validated(Scenario, self.scenario(ends, **keys), "test"))
        wiring = Wiring(problem)
        wiring.check_here()
        self.objectives, self.warnings = dict(problem.objectives), []
        self._period, self._closed = problem.scenario.period, False
        self._devices = ModbusDevices(
            wiring.kinds["modbus"].parameters,
            self.objectives,
            self._period,
            shadow,
            self.warnings.append,
            patient,
        )
        self.callback(self.end)

    def exchange(self, u=1.0):
        """The readings of one period, in the order of the subsystems. None gives no input."""
        inputs = {name: np.full(len(own.u_safe), u) for name, own in self.objectives.items()}
        inputs = {} if u is None else inputs
        return list(self._devices.exchange(inputs).values())

    def periods(self, count, u=1.0):
        """The readings of periods that last as long as the scenario says."""
        start = time.monotonic()
        for number in range(1, count + 1):
            yield self.exchange(u)
            time.sleep(max(start + number * self._period - time.monotonic(), 0))

    def until(self, condition, u=1.0, most=200):
        assert any(condition(readings) for readings in self.periods(most, u))

    def end(self):
        if self._closed:
            return []
        self._closed = True
        return self._devices.close({name: own.u_safe for name, own in self.objectives.items()})
