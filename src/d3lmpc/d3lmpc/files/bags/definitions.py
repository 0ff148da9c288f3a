"""Finds the definition of a topic's type: in the bag, in .msg files, or among those installed."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from d3lmpc.files.bags.topic import Topic
from d3lmpc.files.text_files import read_text

# Bags from before ROS 2 Iron do not carry their message definitions.
_OWN_TYPES = {
    "d3lmpc_msgs/msg/State": "std_msgs/Header header\nuint64 step\nfloat64[] x",
    "d3lmpc_msgs/msg/Command": "std_msgs/Header header\nuint64 step\nfloat64[] u\nuint8 status",
}
_IDL_HEADING = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)
_TYPE = re.compile(r"(\w+)/msg/(\w+)")
_MOST_BYTES = 2**20


def type_store(topic: Topic, given: Sequence[Path], folders: Sequence[Path]) -> Any:
    """`given` are .msg files, and `folders` may hold more."""
    store = get_typestore(Stores.EMPTY)
    if topic.encoding in ("ros2msg", "ros1msg") and topic.definition:
        store.register(get_types_from_msg(topic.definition, topic.type))
    elif topic.encoding in ("ros2idl", "omgidl") and topic.definition:
        for text in filter(None, _IDL_HEADING.split(topic.definition)):
            store.register(get_types_from_idl(text))
    needed, seen = [topic.type], set()
    while needed:
        if (kind := needed.pop()) in seen:
            continue
        seen.add(kind)
        if kind not in store.fielddefs:
            store.register(_defined(kind, topic, given, folders))
        fields: Any = store.fielddefs[kind][1]
        for _, (node, detail) in fields:
            node, detail = (node, detail) if node in (Nodetype.BASE, Nodetype.NAME) else detail[0]
            needed += [str(detail)] * (node == Nodetype.NAME)
    return store


@cache
def _standard_types() -> Any:
    return get_typestore(Stores.ROS2_HUMBLE).fielddefs


def _defined(kind: str, topic: Topic, given: Sequence[Path], folders: Sequence[Path]) -> Any:
    if kind in (standard := _standard_types()):
        return {kind: standard[kind]}
    if kind in _OWN_TYPES:
        return get_types_from_msg(_OWN_TYPES[kind], kind)
    named = _TYPE.fullmatch(kind)
    if named is None:
        raise ValueError(f"it does not define {kind or 'the type'} of {topic.name}")
    for path in _candidates(named[1], f"{named[2]}.msg", given, folders):
        return get_types_from_msg(read_text(path, _MOST_BYTES), kind)
    raise ValueError(
        f"it does not define {kind} of {topic.name}; list {named[2]}.msg in data.file, put it "
        f"beside the bag, or source a workspace that has {named[1]}"
    )


def _candidates(
    package: str, file: str, given: Sequence[Path], folders: Sequence[Path]
) -> Iterator[Path]:
    # Two packages may each have a type of this name.
    yield from sorted(
        (own for own in given if own.name == file), key=lambda p: package not in p.parts
    )
    prefixes = filter(
        None, [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    )
    places = [folder / inner for folder in folders for inner in (f"{package}/msg", "msg", "")]
    places += [Path(prefix, "share", package, "msg") for prefix in prefixes]
    yield from (place / file for place in places if (place / file).is_file())
