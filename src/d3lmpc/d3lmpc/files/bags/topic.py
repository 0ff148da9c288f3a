"""What both kinds of storage file hold."""

from pathlib import Path
from typing import NamedTuple


class Topic(NamedTuple):
    """`encoding` is that of the `definition`. Both are empty where the bag has none."""

    name: str
    type: str
    encoding: str
    definition: str
    messages: int


class Stored(NamedTuple):
    topic: Topic
    nanoseconds: int
    content: bytes


def storage_files(path: Path) -> list[Path]:
    """The file itself, or those of a folder in the order in which they were recorded."""
    files = path.iterdir() if path.is_dir() else [path]
    stored = (file for file in files if file.name.removesuffix(".zstd").endswith((".mcap", ".db3")))
    # A recorder numbers its files with no leading zeros.
    return sorted(stored, key=lambda file: (len(file.name.removesuffix(".zstd")), file.name))
