"""One TCP connection, which the subsystems on a host and port take turns to use."""

import enum
import itertools
import logging
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from d3lmpc_node.hardware.modbus import require_pymodbus
from d3lmpc_node.hardware.modbus.registers import DeviceError, Place
from d3lmpc_node.hardware.modbus.timing import PATIENCE, longest_wait

# Exception codes that say "not now", and nothing about the request.
_ABSENT = {
    5: "is busy",
    6: "is busy",
    10: "is unknown to its gateway",
    11: "is silent to its gateway",
}
_Request = Callable[[ModbusTcpClient], ModbusPDU]


class UnreachableError(Exception):
    """There is no connection. The text goes on from the device's name."""


class SilenceError(UnreachableError):
    """There is a connection, but the unit does not answer."""


class Priority(enum.IntEnum):
    # The states and inputs of this period.
    STEP = 0
    # Timers and constants that are due again.
    UPKEEP = 1
    # A unit that has been silent or slow. It gets only the time that the others leave.
    SPARE = 2


class Link:
    """Carries one request at a time: the next of the first `Line` in the queue."""

    def __init__(self, wirings: Iterable[Mapping[str, Any]], period: float) -> None:
        require_pymodbus()
        # pymodbus would repeat each failure every period, without the subsystem's name.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        first, *_ = wirings = list(wirings)
        self.is_shared = len(wirings) > 1
        self._pause = max(own["pause"] for own in wirings)
        self._connect_pause = max(own["connect_pause"] for own in wirings)
        self._period, self._longest = period, longest_wait(period)
        self._client = ModbusTcpClient(
            first["host"], port=first["port"], timeout=self._longest, retries=0
        )
        self.connections = 0
        self._free_at = self._answered_at = -math.inf
        self._turns, self._tickets = threading.Condition(), itertools.count()
        self._queue: dict[Line, tuple[Priority, int]] = {}
        self._jobs: dict[Line, int] = {}
        self._next_step: float | None = None
        self._busy = self._closed = False

    def expect(self, next_step: float | None) -> None:
        """Say when the next requests of `Priority.STEP` will come, if any will."""
        with self._turns:
            self._next_step = next_step
            self._turns.notify_all()

    def enter(self, line: "Line", priority: Priority) -> None:
        """Queue a job of one or more requests."""
        with self._turns:
            self._jobs[line] = self._jobs.get(line, 0) + 1
            self._queue[line] = priority, next(self._tickets)
            self._turns.notify_all()

    def give_way(self, line: "Line") -> None:
        """The rest of a job can wait for the other lines' steps."""
        with self._turns:
            if self._jobs[line] == 1:
                self._queue[line] = max(self._queue[line][0], Priority.UPKEEP), next(self._tickets)
            self._turns.notify_all()

    def leave(self, line: "Line") -> None:
        with self._turns:
            self._jobs[line] -= 1
            if not self._jobs[line]:
                del self._queue[line]
            self._turns.notify_all()

    def close(self) -> None:
        with self._turns:
            self._closed = True
            self._turns.notify_all()
            if not self._busy:
                self._hang_up()

    def ask(self, line: "Line", request: _Request) -> ModbusPDU:
        with self._turns:
            while not self._closed and (timeout := self._turn_of(line)) is None:
                self._turns.wait()
            if self._closed or timeout is None:
                raise UnreachableError("cannot be reached")
            self._busy = True
        try:
            return self._send(line, request, timeout)
        finally:
            with self._turns:
                self._busy = False
                self._turns.notify_all()

    def _turn_of(self, line: "Line") -> float | None:
        """How long the line may wait for an answer, if it may ask now."""
        if self._busy or self._queue[line] != min(self._queue.values()):
            return None
        if self._next_step is None or not self.is_shared:
            return self._longest
        patience = PATIENCE * self._period
        if self._queue[line][0] < Priority.SPARE:
            return patience
        left = self._next_step - time.monotonic() - 2 * self._pause
        return left if left >= patience else None

    def _send(self, line: "Line", request: _Request, timeout: float) -> ModbusPDU:
        # Devices close a connection that they take for idle, so an old one gets a second try.
        for _ in range(1 + self._client.connected):
            self._connect()
            time.sleep(max(self._free_at - time.monotonic(), 0))
            self._client.comm_params.timeout_connect = timeout
            began = time.monotonic()
            try:
                reply = request(self._client)
            except (ConnectionException, OSError):
                self._hang_up()
                continue
            except ModbusException:
                # The connection stays for the other units. A late reply is known by its number.
                if time.monotonic() > self._answered_at + self._period + 2 * self._longest:
                    self._hang_up()
                raise SilenceError("gives no answer") from None
            finally:
                line.seconds += time.monotonic() - began + self._pause
                self._free_at = time.monotonic() + self._pause
            self._answered_at = time.monotonic()
            return reply
        raise UnreachableError("closes the connection; does another client hold it?")

    def _connect(self) -> None:
        if self._client.connected:
            return
        self._client.comm_params.timeout_connect = self._longest
        try:
            connected = self._client.connect()  # type: ignore[no-untyped-call]
        except UnicodeError:
            connected = False
        if not connected:
            raise UnreachableError("cannot be reached")
        self.connections += 1
        self._answered_at = self._free_at = time.monotonic() + self._connect_pause

    def _hang_up(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]


class Line:
    """One subsystem's use of a link. `seconds` adds up the time of its own requests."""

    def __init__(self, link: Link) -> None:
        self.link, self.seconds = link, 0.0

    def read(self, first: Place, count: int) -> list[int]:
        def request(client: ModbusTcpClient) -> ModbusPDU:
            holding = first.table == "holding"
            read = client.read_holding_registers if holding else client.read_input_registers
            return read(first.address, count=count, device_id=first.unit)

        words = self._ask(request, f"the read at register {first.address}").registers
        if len(words) != count:
            raise DeviceError(f"the read at register {first.address} gets a reply of wrong length")
        return list(words)

    def write(self, first: Place, words: list[int]) -> None:
        def request(client: ModbusTcpClient) -> ModbusPDU:
            return client.write_registers(first.address, words, device_id=first.unit)

        self._ask(request, f"the write at register {first.address}")

    def _ask(self, request: _Request, what: str) -> ModbusPDU:
        reply = self.link.ask(self, request)
        if reply.isError() and reply.exception_code in _ABSENT:
            raise SilenceError(_ABSENT[reply.exception_code])
        if reply.isError():
            raise DeviceError(f"its device answers {what} with exception {reply.exception_code}")
        return reply


def lines_for(wiring: Mapping[str, Mapping[str, Any]], period: float) -> dict[str, Line]:
    """A line for each subsystem. Those on one host and port share a link."""
    ends = {name: (own["host"].lower(), own["port"]) for name, own in wiring.items()}
    links = {
        end: Link([wiring[name] for name in ends if ends[name] == end], period)
        for end in set(ends.values())
    }
    return {name: Line(links[end]) for name, end in ends.items()}
