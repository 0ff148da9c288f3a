"""The thread that talks to one subsystem's device, and what it knows of that device's health."""

import math
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.devices import Reading
from d3lmpc_node.hardware.modbus.actuator import Actuator
from d3lmpc_node.hardware.modbus.connection import SilenceError, UnreachableError
from d3lmpc_node.hardware.modbus.link import Priority
from d3lmpc_node.hardware.modbus.register_map import RegisterMap
from d3lmpc_node.hardware.modbus.registers import DeviceError
from d3lmpc_node.hardware.modbus.sensor import Sensor
from d3lmpc_node.hardware.modbus.timing import PATIENCE, longest_wait

# A gateway may serve nobody while it waits for a silent unit, so that is asked ever more seldom.
_LONGEST_REST_SECONDS = 30.0


class Worker:
    """Its first `job` is a survey. `refusal` says why the scenario does not fit the device."""

    def __init__(self, sensor: Sensor, objectives: Mapping[str, Objective], shadow: bool) -> None:
        self._sensor, self._actuator = sensor, None if shadow else Actuator(sensor)
        self._objectives, self._patience = objectives, PATIENCE * sensor.period
        self.label, self.link = sensor.label, sensor.line.link
        self.wanted, self.keeps_input = self._objective.u_safe, True
        self.refusal = self._trouble = ""
        self.answered_at = self.rests_until = -math.inf
        self._rest, self._has_worked = 0.0, False
        # How long the requests of its last two steps took.
        self._seconds = 0.0, 0.0
        self._reading: Future[Reading] | None = None
        self._thread = ThreadPoolExecutor(1)
        self.link.enter(sensor.line, Priority.SPARE)
        self.job = self._thread.submit(self._survey)

    @property
    def is_punctual(self) -> bool:
        """A device that was absent, or slow twice running, is not waited for."""
        return not self._trouble and self.seconds <= self._patience

    @property
    def seconds(self) -> float:
        """How long its step takes, but for a single slow one."""
        return min(self._seconds)

    @property
    def is_free(self) -> bool:
        """Whether the last step is over, but perhaps for its upkeep."""
        return self._reading is None or self._reading.done()

    @property
    def fault(self) -> str:
        """Why a step has no reading."""
        late = f"{self.label} gives no answer within {self._patience:g} s"
        return self._trouble or f"{late}; `d3lmpc probe` shows the period that it needs"

    @property
    def _objective(self) -> Objective:
        return self._objectives[self._sensor.name]

    def want(self, u: Floats | None) -> None:
        """Until there is an input, the device is only read, and asked which one it has."""
        if u is not None:
            self.wanted, self.keeps_input = u, False

    def step(self, priority: Priority) -> Future[Reading]:
        """Read the states and write `wanted`."""
        self._reading = Future()
        self.link.enter(self._sensor.line, priority)
        self.job = self._thread.submit(self._step, self._reading)
        return self._reading

    def _survey(self) -> None:
        with self._on_the_link():
            self._sensor.survey(self._objective)
            self._note_answer()

    def _step(self, reading: Future[Reading]) -> None:
        with self._on_the_link():
            own = self._sensor.map or self._sensor.survey(self._objective)
            reading.set_result(self._exchange(own))
            if self._actuator is not None:
                self.link.give_way(self._sensor.line)
                self._actuator.keep_up(own, self._objective)
        if not reading.done():
            reading.set_result(Reading(None, None, self.fault))

    def _exchange(self, own: RegisterMap) -> Reading:
        self._sensor.line.seconds = 0.0
        x, fault = self._sensor.sample(own)
        reading = Reading(x, None)
        # Even a device that cannot be read must get its input, which is soon the safe one.
        if self._actuator is not None and self.keeps_input:
            reading = Reading(x, self._sensor.inputs_in_force(own, self._objective))
        elif self._actuator is not None:
            reading = self._actuator.drive(own, self._objective, x, lambda: self.wanted)
            if self._actuator.refusal:
                self._refuse(f"{self._sensor.name}, {self.label}: {self._actuator.refusal}")
        self._seconds = self._seconds[1], self._sensor.line.seconds
        self._has_worked |= reading.x is not None
        self._note_answer()
        return reading._replace(fault=fault or reading.fault)

    @contextmanager
    def _on_the_link(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._trouble = str(error)
            self._refuse(str(error))
        except DeviceError as error:
            self._trouble = str(error)
        except UnreachableError as error:
            self._trouble = f"{self.label} {error}"
            if self._actuator is not None:
                self._actuator.forget()
            if isinstance(error, SilenceError) and self.link.is_shared:
                self.rests_until = time.monotonic() + self._rest
                longer = 2 * (self._rest or longest_wait(self._sensor.period))
                self._rest = min(longer, _LONGEST_REST_SECONDS)
        finally:
            self.link.leave(self._sensor.line)

    def _note_answer(self) -> None:
        self._trouble, self._rest, self.answered_at = "", 0.0, time.monotonic()

    def _refuse(self, refusal: str) -> None:
        """A device that has worked before costs only its own subsystem."""
        if not self._has_worked:
            self.refusal = refusal
