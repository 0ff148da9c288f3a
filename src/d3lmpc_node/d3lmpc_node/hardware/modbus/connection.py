"""The socket or serial port under a link. Its errors go on from the device's name."""

import fcntl
import logging
import os
import socket
from collections.abc import Callable
from contextlib import suppress

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from d3lmpc_node.hardware.modbus import require_pymodbus
from d3lmpc_node.hardware.modbus.endpoint import Endpoint

Client = ModbusTcpClient | ModbusSerialClient
Request = Callable[[Client], ModbusPDU]
_MOST_STALE_BYTES = 2**16


class UnreachableError(Exception):
    """A request got no reply."""


class NoConnectionError(UnreachableError):
    """No request could be sent."""


class ClosedError(UnreachableError):
    """The connection ended before the reply."""


class SilenceError(UnreachableError):
    """There is a connection, but the unit does not answer."""


class Connection:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        """`timeout` is that of `open`."""
        require_pymodbus()
        # pymodbus would repeat each failure every period, without the subsystem's name.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._endpoint, self._timeout = endpoint, timeout
        self._client: Client
        if endpoint.serial is None:
            framer = FramerType.RTU if endpoint.is_rtu else FramerType.SOCKET
            self._client = ModbusTcpClient(
                endpoint.host or "", port=endpoint.port, framer=framer, retries=0
            )
        else:
            self._client = ModbusSerialClient(
                endpoint.serial,
                baudrate=endpoint.baud,
                parity=endpoint.parity[0].upper(),
                stopbits=endpoint.stop_bits,
                retries=0,
            )

    @property
    def is_open(self) -> bool:
        return self._client.connected

    def open(self) -> None:
        self._client.comm_params.timeout_connect = self._timeout
        with suppress(UnicodeError):
            if self._client.connect():
                return
        serial = self._endpoint.serial
        raise NoConnectionError("cannot be reached" + (f": {_why_not(serial)}" if serial else ""))

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def ask(self, request: Request, timeout: float) -> ModbusPDU:
        client = self._client
        client.comm_params.timeout_connect = timeout
        try:
            if self._endpoint.is_rtu and isinstance(client.socket, socket.socket):
                # A late reply must not pass for this one's. The serial client drops it by itself.
                client.socket.setblocking(False)
                with suppress(BlockingIOError):
                    client.socket.recv(_MOST_STALE_BYTES)
            return request(client)
        except (ConnectionException, OSError):
            self.close()
            if self._endpoint.serial:
                raise ClosedError("has lost its serial port") from None
            raise ClosedError("closes the connection; does another client hold it?") from None
        except ModbusException:
            raise SilenceError("gives no answer") from None


def _why_not(serial: str) -> str:
    """pymodbus keeps the cause to itself."""
    try:
        port = os.open(serial, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    except OSError as error:
        return str(error.strerror)
    try:
        fcntl.flock(port, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return "another program holds the port"
    else:
        return "it refuses the baud or the parity" if os.isatty(port) else "it is no serial port"
    finally:
        os.close(port)
