"""The process that runs the simulated plant. Its monitor so gets the true states."""

import time
from collections.abc import Iterable
from typing import Any

from d3lmpc_msgs.msg import Heartbeat

from d3lmpc.processes.monitor import Monitor
from d3lmpc_node.process.loop import Process
from plant_sim.drives import Drives
from plant_sim.node import PlantNode


def start(process: Process, parameters: dict[str, Any]) -> None:
    SimulatingMonitor(process, **parameters)


class SimulatingMonitor(Monitor):
    """Starts the plant when the controllers are there, and ends the run with its last step."""

    def __init__(self, process: Process, record: bool, **parameters: Any) -> None:
        self._plant: PlantNode | None = None
        process.at_end(self._halt)
        super().__init__(process, record=record, **parameters)
        problem, settings = self._problem, self._problem.settings
        plant = PlantNode(
            process.namespace,
            problem.simulator(record),
            problem.scenario.steps,
            settings.period if settings.realtime else None,
            Drives(self._group, problem.dynamics, self._ledger.torques),
            problem.robot.joints,
            process.every,
            lambda transition: self._ledger.transition(*transition),
            process.fail,
        )
        self._plant = process.add(plant)

    def _is_last(self, step: int) -> bool:
        return False

    def _hear_beat(self, beat: Heartbeat) -> None:
        super()._hear_beat(beat)
        if self._plant is not None and self._roll.complete:
            self._plant.resume(self._roll.was_ready)

    def _awaited_by_plant(self) -> Iterable[str]:
        return self._plant.missing if self._plant else ()

    def _tick(self) -> None:
        if self._plant is not None and self._plant.finished:
            self._ended_at = self._ended_at or time.monotonic()
            if self._ledger.settled:
                self._process.finish()
        super()._tick()

    def _halt(self) -> None:
        if self._plant is not None:
            self._plant.halt()
