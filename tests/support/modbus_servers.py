"""Modbus devices of the tests' own: real pymodbus servers on loopback."""

import asyncio
import os
import threading
import tty
from contextlib import closing, suppress

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from plant_sim.sunspec_image import SunSpecImage


class Unit:
    """Serves `words` by address, and keeps each write as (address, words).

    It has the addresses 0 to 199 and those of `words`. A write changes `words` as `store` says.
    """

    def __init__(self, words=None):
        self.words, self.writes, self.functions = dict(words or {}), [], []
        self.refused, self.silent, self.unanswered, self.delay = set(), False, [], 0.0
        self.on_access = lambda: None
        self.store = lambda address, word: word
        # From a request's function and address to the exception that answers it, if any.
        self.exception = lambda function, address: None

    def written(self, address):
        """The signed values written to one register, in order."""
        return [w[0] - 0x10000 * (w[0] >= 0x8000) for at, w in self.writes if at == address]

    async def access(self, function, _first, address, count, registers, given):
        if self.silent:
            self.unanswered.append(function)
            while self.silent:
                await asyncio.sleep(0.01)
            return ExcCodes.DEVICE_BUSY
        await asyncio.sleep(self.delay)
        if code := self.exception(function, address):
            return ExcCodes(code)
        asked = range(address, address + count)
        if any(at in self.refused or not (at < 200 or at in self.words) for at in asked):
            return ExcCodes.ILLEGAL_ADDRESS
        self.functions.append(function)
        self.on_access()
        if given:
            self.writes.append((address, list(given)))
            self.words |= {at: self.store(at, word) for at, word in zip(asked, given, strict=True)}
        registers[address : address + count] = [self.words.get(at, 0) & 0xFFFF for at in asked]
        return None


class SunSpecUnit(Unit):
    """Its points are laid out by pysunspec2. `unit["704.WSet"]` is one as it is stored."""

    def __init__(self, models, values, base=40000):
        self._image, self._base = SunSpecImage(models, values), base
        super().__init__(enumerate(self._image.words, base))

    def address(self, point):
        return self._image.address(point) - 40000 + self._base

    def __getitem__(self, point):
        self._image.words = [self.words[self._base + k] for k in range(len(self._image.words))]
        return self._image[point]

    def __setitem__(self, point, value):
        self[point]
        self._image[point] = value
        self.words |= enumerate(self._image.words, self._base)

    def times_written(self, point):
        return len(self.written(self.address(point)))


class _Background:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(20)

    def close(self):
        async def cancel():
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        self.run(cancel())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(10)
        self._loop.close()


class ModbusServer(_Background):
    """`units` by their number."""

    def __init__(self, units, framer=FramerType.SOCKET):
        super().__init__()
        self.units, self.port, self._framer = units, 0, framer
        self.switch_on()

    def switch_on(self):
        async def listen():
            words = SimData(
                0,
                max(200, *(max(u.words, default=0) + 9 for u in self.units.values())),
                datatype=DataType.REGISTERS,
            )
            devices = [SimDevice(n, words, action=unit.access) for n, unit in self.units.items()]
            self._server = ModbusTcpServer(
                devices, address=("127.0.0.1", self.port), framer=self._framer
            )
            await self._server.serve_forever(background=True)
            self.port = self._server.transport.sockets[0].getsockname()[1]

        self.run(listen())

    def switch_off(self):
        self.run(self._server.shutdown())

    def close(self):
        self.switch_off()
        super().close()


class Gateway(_Background):
    """Stands before a server, and takes one connection at a time.

    It drops a request that comes within `gap` of the last reply, or within `warm_up` of the
    connection. With a `bus_timeout` it is a serial line: each request waits for the one before.
    """

    def __init__(self, server, gap=0.0, warm_up=0.0, bus_timeout=None):
        super().__init__()
        self._server, self._gap, self._warm_up, self._bus_timeout = (
            server,
            gap,
            warm_up,
            bus_timeout,
        )
        self.connections = self.turned_away = self.dropped = 0
        self._client = None
        self._listener = self.run(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.port = self._listener.sockets[0].getsockname()[1]

    def hang_up(self):
        async def close():
            self._client.close()
            await asyncio.sleep(0.05)

        self.run(close())

    def close(self):
        self._loop.call_soon_threadsafe(self._listener.close)
        super().close()

    async def _serve(self, reader, writer):
        if self._client is not None:
            self.turned_away += 1
            writer.close()
            return
        self._client, self._ready_at = writer, self._loop.time() + self._warm_up
        self.connections += 1
        under_way = set()
        try:
            with suppress(asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError):
                while request := await _frame(reader):
                    if self._loop.time() < self._ready_at:
                        self.dropped += 1
                    elif self._bus_timeout:
                        await self._pass_on(request, writer)
                    else:
                        under_way.add(asyncio.create_task(self._pass_on(request, writer)))
        finally:
            self._client = None
            writer.close()

    async def _pass_on(self, request, client):
        reader, writer = await asyncio.open_connection("127.0.0.1", self._server.port)
        try:
            writer.write(request)
            with suppress(TimeoutError, asyncio.IncompleteReadError):
                reply = await asyncio.wait_for(_frame(reader), self._bus_timeout)
                self._ready_at = self._loop.time() + self._gap
                client.write(reply)
        finally:
            writer.close()


class SerialLine(_Background):
    """A pseudo-terminal at `path`, on which each unit is a pymodbus RTU server.

    The same line is behind the TCP `port`, as behind a converter that passes bytes on as they are.
    """

    def __init__(self, path, units):
        super().__init__()
        self.path, self._clients = path, []
        self._servers = [ModbusServer({n: unit}, FramerType.RTU) for n, unit in units.items()]
        self._master = None
        self.run(self._connect())
        self.plug_in()

    def plug_in(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))
        self._loop.call_soon_threadsafe(
            self._loop.add_reader, self._master, lambda: self._send(os.read(self._master, 512))
        )

    def unplug(self):
        async def close():
            self._loop.remove_reader(self._master)
            os.close(self._master)
            os.close(self._slave)
            self._master = None

        self.run(close())
        self.path.unlink()

    def close(self):
        self.unplug()
        self._loop.call_soon_threadsafe(self._listener.close)
        super().close()
        for server in self._servers:
            server.close()

    async def _connect(self):
        self._units, self._tasks = {}, []
        for server in self._servers:
            reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
            self._units[next(iter(server.units))] = writer
            self._tasks.append(asyncio.create_task(self._reply(reader, writer)))
        self._listener = await asyncio.start_server(self._convert, "127.0.0.1", 0)
        self.port = self._listener.sockets[0].getsockname()[1]

    def _send(self, request):
        if request[0] in self._units:
            self._units[request[0]].write(request)

    async def _reply(self, reader, writer):
        with closing(writer):
            while reply := await reader.read(512):
                for client in self._clients:
                    client.write(reply)
                if self._master is not None and not self._clients:
                    os.write(self._master, reply)

    async def _convert(self, reader, writer):
        self._clients.append(writer)
        with closing(writer), suppress(asyncio.CancelledError, ConnectionError):
            while request := await reader.read(512):
                self._send(request)
        self._clients.remove(writer)


async def _frame(reader):
    head = await reader.readexactly(6)
    return head + await reader.readexactly(int.from_bytes(head[4:]))
