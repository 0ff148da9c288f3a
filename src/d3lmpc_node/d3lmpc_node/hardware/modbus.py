"""Devices on Modbus TCP. Each subsystem has a connection and a thread of its own."""

import logging
import math
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_node.hardware.devices import Reading
from d3lmpc_node.hardware.registers import DeviceError, Place, Register, blocks

# These keep the end of a run within the time that a launcher allows a process.
_TIMEOUT_SECONDS = 1.0
_CLOSING_SECONDS = 1.5
# The share of the period within which a device must be read and written. It is less than
# the controllers wait for a state, or one silent device would cost them all a step.
_PATIENCE = 0.3


class ModbusDevices:
    def __init__(self, wiring: Mapping[str, Any], period: float, shadow: bool) -> None:
        # pymodbus would repeat each failure every period, without the subsystem's name.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._patience = min(_PATIENCE * period, _TIMEOUT_SECONDS)
        self._shadow = shadow
        self._devices = {name: _Device(shadow, **own) for name, own in wiring.items()}
        self._threads = {name: ThreadPoolExecutor(1) for name in wiring}
        self._jobs: dict[str, Future[Reading]] = {}

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        started = {}
        for name, device in self._devices.items():
            device.wanted = inputs[name]
            if name not in self._jobs or self._jobs[name].done():
                started[name] = self._jobs[name] = self._threads[name].submit(device.exchange)
        # A device that was slow twice running keeps nobody waiting until it has been quick again.
        quick = [j for i, j in started.items() if min(self._devices[i].seconds) <= self._patience]
        wait(quick, self._patience)
        late = f"gives no answer within {self._patience:g} s; a slow device needs a longer period"
        return {
            name: started[name].result()
            if name in started and started[name].done()
            else Reading(None, None, f"{device.label} {late}")
            for name, device in self._devices.items()
        }

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        if self._shadow:
            return []
        for name, device in self._devices.items():
            device.wanted = safe[name]
            self._jobs[name] = self._threads[name].submit(device.exchange)
        wait(self._jobs.values(), _CLOSING_SECONDS)
        return [
            f"{name}: {self._devices[name].label} did not confirm the safe input"
            for name, job in self._jobs.items()
            if len(safe[name]) and not (job.done() and job.result().applied is not None)
        ]


class _Device:
    """`wanted` is looked up just before writing, so that a slow device gets no outdated input."""

    def __init__(
        self,
        shadow: bool,
        host: str,
        port: int,
        states: list[dict[str, Any]],
        inputs: list[dict[str, Any]],
        fallback: tuple[dict[str, Any], float] | None,
        constants: list[tuple[dict[str, Any], float]],
        safe: list[float],
        limits: list[tuple[float, float]],
    ) -> None:
        self.label = f"the device at {host}:{port}"
        self.wanted = self._safe = np.array(safe)
        # How long the last two exchanges took.
        self.seconds = 0.0, 0.0
        self._client = ModbusTcpClient(host, port=port, timeout=_TIMEOUT_SECONDS, retries=0)
        self._shadow, self._limits = shadow, limits
        self._states = [Register(**given) for given in states]
        self._inputs = [Register(**given) for given in inputs]
        self._fallback = [(Register(**fallback[0]), fallback[1])] if fallback else []
        self._constants = [(Register(**given), value) for given, value in constants]
        written = self._inputs + [register for register, _ in self._fallback + self._constants]
        self._blocks = blocks(
            [register.places for register in self._states]
            + [register.factor_places for register in self._states + written]
        )
        self._words: dict[Place, int] = {}

    def exchange(self) -> Reading:
        began = time.monotonic()
        try:
            x, fault = self._read()
            if self._shadow:
                return Reading(x, None, fault)
            # Even a device that cannot be read must get its input, which is soon the safe one.
            reading = self._write(x)
            return reading._replace(fault=fault or reading.fault)
        except (ModbusException, OSError, UnicodeError):
            # The next request connects anew, so that a late reply cannot be taken for its own.
            self._client.close()  # type: ignore[no-untyped-call]
            return Reading(None, None, f"{self.label} cannot be reached")
        finally:
            self.seconds = self.seconds[1], time.monotonic() - began

    def _read(self) -> tuple[Floats | None, str]:
        fault = ""
        for block in self._blocks:
            unit, table, address = block[0]
            client = self._client
            read = (
                client.read_input_registers if table == "input" else client.read_holding_registers
            )
            reply = read(address, count=len(block), device_id=unit)
            if reply.isError() or len(reply.registers) != len(block):
                fault = self._refusal("read", address, reply)
            else:
                self._words.update(zip(block, reply.registers, strict=True))
        if fault:
            return None, fault
        try:
            return np.array([register.decode(self._words) for register in self._states]), ""
        except DeviceError as error:
            return None, str(error)

    def _write(self, x: Floats | None) -> Reading:
        """`x` is passed on only while the device obeys, so that no neighbour counts on it."""
        faults: list[str] = []
        for register, seconds in self._fallback:
            # Rounded up, since to many devices a time of zero means never.
            self._put(register, seconds, faults, seconds)
        # With its timer unarmed, a device would keep any other input if the bridge died.
        armed = not faults
        wanted = (self.wanted if armed else self._safe).tolist()
        applied = [
            self._put(register, value, faults, *limits)
            for register, value, limits in zip(self._inputs, wanted, self._limits, strict=True)
        ]
        # A constant may enable an input, which must not happen to one that was not written.
        if None not in applied:
            constants = [self._put(register, value, faults) for register, value in self._constants]
            if None not in constants:
                return Reading(x if armed else None, np.array(applied), "".join(faults[:1]))
        return Reading(None, None, faults[0])

    def _put(
        self,
        register: Register,
        value: float,
        faults: list[str],
        low: float = -math.inf,
        high: float = math.inf,
    ) -> float | None:
        """The value that the register has taken, if any."""
        try:
            words, written, fits = register.encode(value, self._words, low, high)
        except DeviceError as error:
            faults.append(str(error))
            return None
        reply = self._client.write_registers(register.address, words, device_id=register.unit)
        if reply.isError():
            faults.append(self._refusal("write", register.address, reply))
            return None
        if not fits:
            faults.append(
                f"a value does not fit register {register.address}, which got {written:g}; "
                "narrow the limits, or correct its type and scale"
            )
        return written

    def _refusal(self, verb: str, address: int, reply: ModbusPDU) -> str:
        why = f"exception {reply.exception_code}" if reply.isError() else "a reply of wrong length"
        return f"{self.label} answers the {verb} at register {address} with {why}"
