"""Sets the Modbus devices to work each period, so that none keeps the others waiting."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import cache
from typing import Any

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.devices import Context, Reading
from d3lmpc_node.hardware.modbus.link import Priority, lines_for
from d3lmpc_node.hardware.modbus.sensor import Sensor
from d3lmpc_node.hardware.modbus.timing import PATIENCE, closing_seconds
from d3lmpc_node.hardware.modbus.worker import Worker


def connect(wiring: Mapping[str, Any], context: Context) -> "ModbusDevices":
    return ModbusDevices(
        wiring, context.objectives, context.period, context.shadow, context.warn, context.patient
    )


class ModbusDevices:
    """`objectives` are looked up at each write, and so may change."""

    question = "does the device need an enable flag in modbus.constants"
    shows_inputs = True

    def __init__(
        self,
        wiring: Mapping[str, Any],
        objectives: Mapping[str, Objective],
        period: float,
        shadow: bool,
        warn: Callable[[str], None],
        patient: bool = False,
    ) -> None:
        self._period, self._shadow, self._patient = period, shadow, patient
        self._closing_seconds = closing_seconds(wiring.values(), period)
        lines, warn_once = lines_for(wiring, period), cache(warn)
        self._links = {line.link for line in lines.values()}
        self._workers = {
            name: Worker(Sensor(name, own, lines[name], period, warn_once), objectives, shadow)
            for name, own in wiring.items()
        }
        # Nothing is written until each device has been surveyed, or has failed to answer.
        self._surveyed = False

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        began, workers = time.monotonic(), self._workers
        deadline = began + PATIENCE * self._period
        if not self._surveyed:
            pending = wait([worker.job for worker in workers.values()], deadline - began).not_done
            self._raise_refusals()
            if pending:
                fault = "the devices are still being surveyed"
                return {name: Reading(None, None, fault) for name in workers}
            self._surveyed = True

        self._raise_refusals()
        steps = self._start_steps(inputs, began)
        wait(steps.values(), deadline - time.monotonic())
        self._raise_refusals()
        return {
            name: steps[name].result()
            if name in steps and steps[name].done()
            else Reading(None, None, worker.fault)
            for name, worker in workers.items()
        }

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        steps: dict[str, Future[Reading]] = {}
        if self._surveyed and not self._shadow:
            for name, worker in self._most_lately_heard_first():
                if len(safe.get(name, ())):
                    worker.want(safe[name])
                    steps[name] = worker.step(
                        Priority.STEP if worker.is_punctual else Priority.SPARE
                    )
            for link in self._links:
                link.expect(None)
            wait(steps.values(), self._closing_seconds)
        warnings = [
            f"{name}: {worker.label} did not confirm the safe input"
            for name, worker in self._workers.items()
            if name in steps
            and not (steps[name].done() and steps[name].result().applied is not None)
        ]
        for link in self._links:
            link.close()
        return warnings

    def _start_steps(self, inputs: Mapping[str, Floats], now: float) -> dict[str, Future[Reading]]:
        """Returns those that are worth waiting for."""
        for name, worker in self._workers.items():
            worker.want(inputs.get(name))
        # The quickest first, so that where the time does not suffice it is the slow one that loses.
        by_speed = sorted(self._workers.items(), key=lambda item: item[1].seconds)
        punctual = {name: own for name, own in by_speed if own.is_punctual}
        in_use = {worker.link for worker in punctual.values()}
        for link in self._links:
            link.expect(now + self._period if link in in_use else None)
        steps = {name: own.step(Priority.STEP) for name, own in punctual.items() if own.is_free}
        for name, worker in self._most_lately_heard_first():
            if name not in punctual and worker.job.done() and now >= worker.rests_until:
                worker.step(Priority.SPARE)
        return steps

    def _most_lately_heard_first(self) -> list[tuple[str, Worker]]:
        return sorted(self._workers.items(), key=lambda item: -item[1].answered_at)

    def _raise_refusals(self) -> None:
        for worker in self._workers.values():
            if worker.job.done():
                # A bug in a thread must not pass for a silent device.
                worker.job.result()
            if worker.refusal and not self._patient:
                raise InputError(worker.refusal)
