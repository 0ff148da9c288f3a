"""One connection, which the subsystems on an endpoint take turns to use."""

import enum
import itertools
import math
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from pymodbus.pdu import ModbusPDU

from d3lmpc_node.hardware.modbus.connection import (
    Client,
    ClosedError,
    Connection,
    NoConnectionError,
    Request,
    SilenceError,
)
from d3lmpc_node.hardware.modbus.endpoint import Endpoint
from d3lmpc_node.hardware.modbus.registers import DeviceError, Place, UnsupportedError
from d3lmpc_node.hardware.modbus.timing import PATIENCE, longest_wait

# Exception codes that say "not now", and nothing about the request.
_ABSENT = {
    5: "is busy",
    6: "is busy",
    10: "is unknown to its gateway",
    11: "is silent to its gateway",
}
_ILLEGAL_FUNCTION = 1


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
        first, *_ = wirings = list(wirings)
        self.is_shared, self._endpoint = len(wirings) > 1, Endpoint.of(first)
        self._pause = max(self._endpoint.frame_gap, *(own["pause"] for own in wirings))
        self._connect_pause = max(own["connect_pause"] for own in wirings)
        self._period, self._longest = period, longest_wait(period)
        self._connection = Connection(self._endpoint, self._longest)
        # The RTU units whose reply to an earlier request may still come.
        self._overdue: set[int] = set()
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
                self._connection.close()

    def ask(self, line: "Line", unit: int, request: Request) -> ModbusPDU:
        """An RTU reply has no number. So after a silence the first may be an old one, and the
        request is made again once its own has had time to pass."""
        try:
            reply, timeout = self._ask_in_turn(line, request)
            if unit in self._overdue:
                time.sleep(timeout)
                reply = self._ask_in_turn(line, request)[0]
                self._overdue.discard(unit)
        except (SilenceError, ClosedError):
            if self._endpoint.is_rtu:
                self._overdue.add(unit)
            raise
        return reply

    def _ask_in_turn(self, line: "Line", request: Request) -> tuple[ModbusPDU, float]:
        with self._turns:
            while not self._closed and (timeout := self._turn_of(line)) is None:
                self._turns.wait()
            if self._closed or timeout is None:
                raise NoConnectionError("cannot be reached")
            self._busy = True
        try:
            return self._send(line, request, timeout), timeout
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

    def _send(self, line: "Line", request: Request, timeout: float) -> ModbusPDU:
        # Devices close a connection that they take for idle, so an old one gets a second try.
        if self._connection.is_open:
            with suppress(ClosedError):
                return self._transact(line, request, timeout)
        self._connection.open()
        self.connections += 1
        self._answered_at = self._free_at = time.monotonic() + self._connect_pause
        return self._transact(line, request, timeout)

    def _transact(self, line: "Line", request: Request, timeout: float) -> ModbusPDU:
        time.sleep(max(self._free_at - time.monotonic(), 0))
        began = time.monotonic()
        try:
            reply = self._connection.ask(request, timeout)
        except SilenceError:
            # The connection stays for as long as any unit answers on it.
            if time.monotonic() > self._answered_at + self._period + 2 * self._longest:
                self._connection.close()
            raise
        finally:
            line.seconds += time.monotonic() - began + self._pause
            self._free_at = time.monotonic() + self._pause
        self._answered_at = time.monotonic()
        return reply


class Line:
    """One subsystem's use of a link. `seconds` adds up the time of its own requests."""

    def __init__(self, link: Link) -> None:
        self.link, self.seconds = link, 0.0
        # The registers that have refused function 16 and taken function 6.
        self._single: set[Place] = set()

    def read(self, first: Place, count: int) -> list[int]:
        def request(client: Client) -> ModbusPDU:
            holding = first.table == "holding"
            read = client.read_holding_registers if holding else client.read_input_registers
            return read(first.address, count=count, device_id=first.unit)

        words = _accepted(self._ask(first, request), "read", first).registers
        if len(words) != count:
            raise DeviceError(f"the read at register {first.address} gets a reply of wrong length")
        return list(words)

    def write(self, first: Place, words: list[int]) -> None:
        """A value of several words is never split, or its halves would act one after the other."""

        def multiple(client: Client) -> ModbusPDU:
            return client.write_registers(first.address, words, device_id=first.unit)

        def single(client: Client) -> ModbusPDU:
            return client.write_register(first.address, words[0], device_id=first.unit)

        is_single = first in self._single
        reply = self._ask(first, single if is_single else multiple)
        if reply.isError() and len(words) == 1:
            second = self._ask(first, multiple if is_single else single)
            if not second.isError():
                self._single ^= {first}
            if not second.isError() or reply.exception_code == _ILLEGAL_FUNCTION:
                reply = second
        elif reply.isError() and reply.exception_code == _ILLEGAL_FUNCTION:
            raise UnsupportedError(
                f"its device refuses function 16, and function 6 cannot write the {len(words)} "
                f"words at register {first.address} at once; use a register of 16 bits"
            )
        _accepted(reply, "write", first)

    def _ask(self, first: Place, request: Request) -> ModbusPDU:
        reply = self.link.ask(self, first.unit, request)
        if reply.isError() and reply.exception_code in _ABSENT:
            raise SilenceError(_ABSENT[reply.exception_code])
        return reply


def _accepted(reply: ModbusPDU, verb: str, first: Place) -> ModbusPDU:
    if reply.isError():
        raise DeviceError(
            f"its device answers the {verb} at register {first.address} "
            f"with exception {reply.exception_code}"
        )
    return reply


def lines_for(wiring: Mapping[str, Mapping[str, Any]], period: float) -> dict[str, Line]:
    """A line for each subsystem. Those on one endpoint share a link."""
    ends = {name: Endpoint.of(own).identity for name, own in wiring.items()}
    links = {
        end: Link([wiring[name] for name in ends if ends[name] == end], period)
        for end in set(ends.values())
    }
    return {name: Line(links[end]) for name, end in ends.items()}
