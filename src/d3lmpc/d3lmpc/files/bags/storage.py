"""Opens a bag's files, and decodes the topics that are asked for. Others may hold anything."""

import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import yaml
import zstandard
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from d3lmpc.files.bags.mcap_file import McapFile
from d3lmpc.files.bags.sqlite_file import SqliteFile
from d3lmpc.files.bags.topic import Topic, storage_files

_MOST_SPARE_BYTES = 32
# Bags from before ROS 2 Iron do not carry their message definitions.
_OWN_TYPES = {
    "d3lmpc_msgs/msg/State": "std_msgs/Header header\nuint64 step\nfloat64[] x",
    "d3lmpc_msgs/msg/Command": "std_msgs/Header header\nuint64 step\nfloat64[] u\nuint8 status",
}
_IDL_HEADING = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)


class Bag:
    """`counts` has the number of messages of each topic that has any."""

    def __init__(self, path: Path, held: ExitStack) -> None:
        """`held` takes the unpacked copies of compressed files."""
        about = _metadata(path)
        self._packed_messages = str(about.get("compression_mode")).lower() == "message"
        listed = [path / Path(name).name for name in about.get("relative_file_paths", ())]
        unpacked = [_unpacked(file, held) for file in listed or storage_files(path)]
        self._files = [(McapFile if f.suffix == ".mcap" else SqliteFile)(f) for f in unpacked]
        self.counts: Counter[str] = Counter()
        for topic in (topic for file in self._files for topic in file.topics if topic.messages):
            self.counts[topic.name] += topic.messages
        self._stores: dict[tuple[str, str], Any] = {}

    def messages(self, names: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        """Each message after its topic and the nanoseconds at which the bag received it."""
        for file in self._files:
            for topic, nanoseconds, content in file.messages(names):
                if self._packed_messages:
                    content = zstandard.ZstdDecompressor().decompressobj().decompress(content)
                yield topic.name, nanoseconds, self._decoded(topic, content)

    def _decoded(self, topic: Topic, content: bytes) -> Any:
        if (key := (topic.type, topic.definition)) not in self._stores:
            self._stores[key] = _type_store(topic)
        store = self._stores[key]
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


def _unpacked(file: Path, held: ExitStack) -> Path:
    if file.suffix != ".zstd":
        return file
    copy = Path(held.enter_context(tempfile.TemporaryDirectory()), file.stem)
    with zstandard.open(file, "rb") as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy


def _type_store(topic: Topic) -> Any:
    store = get_typestore(Stores.EMPTY)
    if topic.encoding == "ros2msg" and topic.definition:
        store.register(get_types_from_msg(topic.definition, topic.type))
    elif topic.encoding in ("ros2idl", "omgidl") and topic.definition:
        for text in filter(None, _IDL_HEADING.split(topic.definition)):
            store.register(get_types_from_idl(text))
    else:
        store = get_typestore(Stores.ROS2_HUMBLE)
        if topic.type in _OWN_TYPES:
            store.register(get_types_from_msg(_OWN_TYPES[topic.type], topic.type))
    if topic.type not in store.fielddefs:
        raise ValueError(f"it does not define {topic.type or 'the type'} of {topic.name}")
    return store
