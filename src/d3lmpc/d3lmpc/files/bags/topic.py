"""What all kinds of storage file hold."""

from pathlib import Path
from typing import NamedTuple

from d3lmpc.files.compressed import unpacked_name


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
    # A recorder that is stopped while it compresses leaves both files, of which the plain is whole.
    each = {unpacked_name(file): file for file in sorted(files, reverse=True)}
    stored = (file for name, file in each.items() if name.suffix in (".mcap", ".db3", ".bag"))
    # A recorder numbers its files with no leading zeros.
    return sorted(stored, key=lambda file: (len(unpacked_name(file).name), file.name))
