"""Hardware of the tests' own: a pymodbus server on loopback, and a robot's two topics."""

import asyncio
import threading
import time

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray


class ModbusServer:
    """Serves `words` at addresses 0 to 199, and keeps each write as (address, words)."""

    def __init__(self, words=None, unit=1):
        self.words, self.writes, self.functions = dict(words or {}), [], []
        self.refused, self.silent, self.unanswered, self.port = set(), False, [], 0
        self.on_access = lambda: None
        self._unit, self._loop = unit, asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.switch_on()

    def switch_on(self):
        async def listen():
            words = SimData(0, 200, datatype=DataType.REGISTERS)
            device = SimDevice(self._unit, words, action=self._access)
            self._server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
            await self._server.serve_forever(background=True)
            self.port = self._server.transport.sockets[0].getsockname()[1]

        self._run(listen())

    def switch_off(self):
        self._run(self._server.shutdown())

    def close(self):
        self.silent = False
        self.switch_off()
        self._run(asyncio.sleep(0.03))
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(10)
        self._loop.close()

    def written(self, address):
        """The signed values written to one register, in order."""
        return [w[0] - 0x10000 * (w[0] >= 0x8000) for at, w in self.writes if at == address]

    def _run(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(20)

    async def _access(self, function, _first, address, count, registers, given):
        if self.silent:
            self.unanswered.append(function)
            while self.silent:
                await asyncio.sleep(0.01)
            return ExcCodes.DEVICE_BUSY
        if self.refused & set(range(address, address + count)):
            return ExcCodes.ILLEGAL_ADDRESS
        self.functions.append(function)
        self.on_access()
        if given:
            self.writes.append((address, list(given)))
        for at, word in self.words.copy().items():
            registers[at] = word & 0xFFFF
        return None


class Robot:
    def __init__(self, peer):
        self._peer = peer
        self.states = peer.create_publisher(JointState, "/joint_states", 10)
        self._heard = peer.collect(Float64MultiArray, "/arm/commands", 1000)

    @property
    def commands(self):
        return [list(message.data) for message in self._heard]

    def publish(self, **fields):
        self.states.publish(JointState(**fields))

    def keep_publishing(self, fields, interval=0.01):
        """Publish `fields()` for as long as the peer spins."""
        self._peer.create_timer(interval, lambda: self.publish(**fields()))

    def spin(self, seconds):
        end = time.monotonic() + seconds
        self._peer.until(lambda: time.monotonic() > end)
