"""Unpacks compressed files, and refuses those that would unpack past a limit."""

import bz2
import gzip
import importlib
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from d3lmpc_core.errors import InputError
from d3lmpc_core.extras import require_module

ZIP, ZSTD = b"PK\3\4", b"\x28\xb5\x2f\xfd"
PACKED = (".gz", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
_BLOCK, _SMALL = 2**16, 2**23


def _zstd(packed: IO[bytes]) -> Any:
    require_module("zstandard", "bags", "a file that zstd has compressed needs zstandard")
    decompressor = importlib.import_module("zstandard").ZstdDecompressor()
    return decompressor.stream_reader(packed, read_across_frames=True, closefd=False)


def _lz4(packed: IO[bytes]) -> Any:
    require_module("lz4", "bags", "a file that lz4 has compressed needs rosbags")
    return importlib.import_module("lz4.frame").open(packed)


def _only_member(packed: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    # The archiver of macOS adds a folder of its own.
    names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
    if len(names) != 1:
        raise ValueError(f"it holds {len(names)} files; unpack it, and name those to read")
    return archive.open(names[0])


_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **dict.fromkeys((b"BZh%d1AY&SY" % level for level in range(1, 10)), bz2.open),
    b"\xfd7zXZ\0": lzma.open,
    b"\x04\x22\x4d\x18": _lz4,
    ZSTD: _zstd,
    ZIP: _only_member,
}


def unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in PACKED else path


def is_compressed(start: bytes) -> bool:
    return start.startswith(tuple(_OPENERS))


def unpack(packed: IO[bytes], write: Callable[[bytes], Any], name: object, most_bytes: int) -> None:
    """Hand what `packed` holds to `write`, block by block. `name` is for messages."""
    packed.seek(0)
    start, size = packed.read(10), 0
    packed.seek(0)
    try:
        opener = next((own for mark, own in _OPENERS.items() if start.startswith(mark)), None)
        if opener is None:
            raise ValueError("it is not compressed, or is damaged")
        with opener(packed) as source:
            while block := source.read(_BLOCK):
                require_unpacked_size(name, size := size + len(block), most_bytes)
                write(block)
    except InputError:
        raise
    except Exception as error:  # Each format fails with its library's own errors.
        raise InputError(f"cannot unpack {name}: {error}") from None


def unpacked(packed: IO[bytes], name: object, most_bytes: int) -> bytes:
    """What is large is first only counted, so that a refusal takes little memory."""
    content = io.BytesIO()

    def keep_if_small(block: bytes) -> None:
        if content.tell() <= _SMALL:
            content.write(block)

    unpack(packed, keep_if_small, name, most_bytes)
    if content.tell() > _SMALL:
        content.seek(0)
        unpack(packed, content.write, name, most_bytes)
    return content.getvalue()


def require_unpacked_size(name: object, size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise InputError(f"{name} unpacks to over {most_bytes:,} bytes, the limit for its kind")
