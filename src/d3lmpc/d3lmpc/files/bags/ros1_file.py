"""A bag of ROS 1, which is one file."""

import io
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path

from rosbags.rosbag1 import Reader

from d3lmpc.files.bags.topic import Stored, Topic
from d3lmpc.files.compressed import is_compressed, unpacked
from d3lmpc.files.tables.table import MOST_BYTES


class Ros1File:
    def __init__(self, path: Path, held: ExitStack) -> None:
        self._reader = reader = held.enter_context(Reader(path))

        def bounded(chunk: bytes) -> bytes:
            return unpacked(io.BytesIO(chunk), path, MOST_BYTES) if is_compressed(chunk) else chunk

        reader.chunks = {k: own._replace(decompressor=bounded) for k, own in reader.chunks.items()}
        self._topics = {
            # Unlike those of ROS 2, its topics need not begin with a slash.
            own.id: Topic(
                "/" + own.topic.lstrip("/"), own.msgtype, "ros1msg", own.msgdef.data, own.msgcount
            )
            for own in reader.connections
        }
        self.topics = list(self._topics.values())

    def messages(self, names: Collection[str]) -> Iterator[Stored]:
        wanted = [own for own in self._reader.connections if self._topics[own.id].name in names]
        for own, nanoseconds, content in self._reader.messages(wanted) if wanted else ():
            yield Stored(self._topics[own.id], nanoseconds, content)
