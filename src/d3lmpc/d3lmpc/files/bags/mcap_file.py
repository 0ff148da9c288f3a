"""One MCAP file of a bag, whole or cut short."""

import io
import logging
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from mcap.reader import make_reader
from mcap.records import Channel, Chunk, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk

from d3lmpc.files.bags.topic import Stored, Topic
from d3lmpc.files.compressed import require_unpacked_size
from d3lmpc.files.tables.table import MOST_BYTES

_MAGIC = b"\x89MCAP0\r\n"
# A chunk's opcode, length, two times, size, checksum, length of the compression's name, and size.
_CHUNK_HEAD, _CHUNK_OPCODE = struct.Struct("<BQQQQIIQ"), 6
_log = logging.getLogger("d3lmpc")


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as stream:
            if not _MAGIC.startswith(stream.read(len(_MAGIC))):
                raise ValueError(f"{path.name} is no MCAP file")
            stream.seek(max(path.stat().st_size - len(_MAGIC), len(_MAGIC)))
            self._is_whole = stream.read() == _MAGIC
            stream.seek(0)
            summary = make_reader(stream).get_summary() if self._is_whole else None
        for chunk in summary.chunk_indexes if summary else ():
            require_unpacked_size(path, chunk.uncompressed_size, MOST_BYTES)
        self._is_indexed = bool(summary and summary.statistics and summary.chunk_indexes)
        if summary and summary.statistics and self._is_indexed:
            self._schemas, self._channels = summary.schemas, summary.channels
            counts = Counter(summary.statistics.channel_message_counts)
        else:
            self._schemas, self._channels = {}, {}
            counts = Counter(message.channel_id for message in self._scan())
        self.topics = [self._topic(own, counts[own.id]) for own in self._channels.values()]
        if not self._is_whole:
            _log.warning(f"{path} was cut short; its first {counts.total():,} messages are read")

    def messages(self, names: Collection[str]) -> Iterator[Stored]:
        wanted = {
            own.id: self._topic(own, 0) for own in self._channels.values() if own.topic in names
        }
        for message in self._by_index(names) if self._is_indexed else self._scan():
            if (topic := wanted.get(message.channel_id)) is not None:
                yield Stored(topic, message.log_time, message.data)

    def _topic(self, channel: Channel, count: int) -> Topic:
        if (schema := self._schemas.get(channel.schema_id)) is None:
            return Topic(channel.topic, "", "", "", count)
        definition = schema.data.decode(errors="replace")
        return Topic(channel.topic, schema.name, schema.encoding, definition, count)

    def _by_index(self, names: Collection[str]) -> Iterator[Message]:
        with self._path.open("rb") as stream:
            for _, _, message in make_reader(stream, validate_crcs=True).iter_messages(names):
                yield message

    def _scan(self) -> Iterator[Message]:
        for record in self._records():
            if isinstance(record, Schema):
                self._schemas[record.id] = record
            elif isinstance(record, Channel):
                self._channels[record.id] = record
            elif isinstance(record, Message):
                yield record

    def _records(self) -> Iterator[Any]:
        with self._path.open("rb") as file:
            stream, intact = _Written(file), 0
            try:
                for record in stream.records(emit_chunks=True):
                    if isinstance(record, Chunk):
                        require_unpacked_size(self._path, record.uncompressed_size, MOST_BYTES)
                        yield from breakup_chunk(record, validate_crc=True)
                    else:
                        yield record
                    intact = file.tell()
            except Exception:
                # A crash may leave any bytes at the end, which fail in as many ways.
                if self._is_whole:
                    raise
                file.seek(intact)
                yield from _rest_of_chunk(stream)


class _Written:
    """A file up to the zeros at its end, which may be room that was never written.

    A read beyond that fails, since the library would take the front of a record for all of it.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._end = file, file.seek(0, io.SEEK_END)
        while self._end:
            start = file.seek(max(self._end - io.DEFAULT_BUFFER_SIZE, 0))
            written = len(file.read(self._end - start).rstrip(b"\0"))
            self._end = start + written
            if written:
                break
        file.seek(0)

    def has(self, size: int) -> bool:
        return self._file.tell() + size <= self._end

    def read(self, size: int) -> bytes:
        if not self.has(size):
            raise EOFError("a record is cut short")
        return self._file.read(size)

    def records(self, **options: Any) -> Iterator[Any]:
        stream: Any = self
        return StreamReader(stream, **options).records


def _rest_of_chunk(stream: _Written) -> Iterator[Any]:
    """The whole records of a torn chunk, unless it is compressed."""
    with suppress(Exception):
        opcode, *_, compression_name, size = _CHUNK_HEAD.unpack(stream.read(_CHUNK_HEAD.size))
        if opcode == _CHUNK_OPCODE and not compression_name and not stream.has(size):
            yield from stream.records(skip_magic=True)
