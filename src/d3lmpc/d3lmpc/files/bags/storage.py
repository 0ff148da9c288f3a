"""Opens a bag's files, and decodes the topics that are asked for. Others may hold anything."""

import io
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import yaml
from rosbags.typesys import TypesysError

from d3lmpc.files.bags.definitions import type_store
from d3lmpc.files.bags.mcap_file import McapFile
from d3lmpc.files.bags.ros1_file import Ros1File
from d3lmpc.files.bags.sqlite_file import SqliteFile
from d3lmpc.files.bags.topic import Topic, storage_files
from d3lmpc.files.compressed import PACKED, ZSTD, unpack, unpacked
from d3lmpc.files.tables.table import MOST_BYTES

_MOST_SPARE_BYTES = 32
# A bag may be larger than a log, for its pictures, but no recording packs so well as this.
_MOST_RATIO = 200


class Bag:
    """`counts` has the number of messages of each topic that has any."""

    def __init__(self, path: Path, held: ExitStack, definitions: Sequence[Path] = ()) -> None:
        """`held` takes the unpacked copies of compressed files."""
        self._path, self._definitions, about = path, definitions, _metadata(path)
        listed = [path / Path(name).name for name in about.get("relative_file_paths", ())]
        self._files = [_opened(file, held) for file in listed or storage_files(path)]
        self.counts: Counter[str] = Counter()
        for topic in (topic for file in self._files for topic in file.topics if topic.messages):
            self.counts[topic.name] += topic.messages
        self._stores: dict[tuple[str, str], Any] = {}

    def messages(self, names: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        """Each message after its topic and the nanoseconds at which the bag received it."""
        for file in self._files:
            for topic, nanoseconds, content in file.messages(names):
                # No message of ROS 2 begins like this, so the metadata need not say so.
                if content[:4] == ZSTD and topic.encoding != "ros1msg":
                    content = unpacked(io.BytesIO(content), self._path, MOST_BYTES)
                yield topic.name, nanoseconds, self._decoded(topic, content)

    def _decoded(self, topic: Topic, content: bytes) -> Any:
        if (key := (topic.type, topic.definition)) not in self._stores:
            try:
                folders = [self._path, self._path.parent]
                self._stores[key] = type_store(topic, self._definitions, folders)
            except TypesysError as error:
                raise ValueError(f"the definition of {topic.type} is wrong: {error}") from None
        store = self._stores[key]
        if topic.encoding == "ros1msg":
            return store.deserialize_ros1(content, topic.type)
        # rclpy on Fast DDS writes four spare bytes for an empty array, and rosbags refuses them.
        for spare in range(0, _MOST_SPARE_BYTES, 4):
            with suppress(Exception):
                return store.deserialize_cdr(content[: len(content) - spare], topic.type)
        return store.deserialize_cdr(content, topic.type)


def _metadata(path: Path) -> dict[str, Any]:
    """A recorder that crashes leaves none."""
    if not (file := path / "metadata.yaml").is_file():
        return {}
    about: dict[str, Any] = (yaml.safe_load(file.read_bytes()) or {}).get(
        "rosbag2_bagfile_information", {}
    )
    return about


def _opened(file: Path, held: ExitStack) -> McapFile | SqliteFile | Ros1File:
    if file.suffix in PACKED:
        copy = Path(held.enter_context(tempfile.TemporaryDirectory()), file.stem)
        with file.open("rb") as source, copy.open("wb") as target:
            unpack(source, target.write, file, max(MOST_BYTES, _MOST_RATIO * file.stat().st_size))
        file = copy
    if file.suffix == ".bag":
        return Ros1File(file, held)
    return (McapFile if file.suffix == ".mcap" else SqliteFile)(file)
