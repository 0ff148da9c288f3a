"""The one place where users' text files are opened and decoded."""

import codecs
import contextlib
import io
import logging
import os
import re
from pathlib import Path

from d3lmpc.files.compressed import is_compressed, unpacked
from d3lmpc_core.errors import InputError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_XML_DECLARATION = re.compile(rb"""<\?xml[^>]{1,100}encoding=["']([\w-]+)""")
_DAMAGE = "\ufffd"
_log = logging.getLogger("d3lmpc")


def read_bytes(path: Path, most_bytes: int, count: int = -1) -> bytes:
    """The file's first `count` bytes, or all."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file")
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(f"{path} has {size:,} bytes; the limit for its kind is {most_bytes:,}")
        with path.open("rb") as stream:
            return stream.read(count)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, unpacked if it is compressed, with Unix line ends."""
    if is_compressed(content := read_bytes(path, most_bytes)):
        content = unpacked(io.BytesIO(content), path, most_bytes)
    encoding = _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        if encoding is not None:
            raise InputError(f"{path} is not the {encoding} text that it claims to be") from None
        text = _guessed_text(content, path)
    # A logger that loses power leaves zeros, and DOS programs end a file with Ctrl-Z.
    text = re.sub("\0+", _DAMAGE, text.rstrip("\0\x1a"))
    # Files that were joined have a byte-order mark at each joint.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _guessed_text(content: bytes, path: Path) -> str:
    """Numbers read the same in every code page, so a wrong guess can only misspell a name."""
    if b"\0" in content[:1024].rstrip(b"\0"):
        raise InputError(f"{path} is not a text file; export it as text, such as CSV")
    text = content.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if 2 * text.count(_DAMAGE) < beyond_ascii:
        line = text.count("\n", 0, text.index(_DAMAGE)) + 1
        _log.warning(f"{path}, line {line}: a byte is not UTF-8")
        return text
    _log.warning(f"{path} is read as Windows-1252; if names look wrong, save it as UTF-8")
    return content.decode("cp1252", "backslashreplace")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){4}", content):
        return "utf-16-le"
    if re.match(rb"(\0[^\0]){4}", content):
        return "utf-16-be"
    declared = _XML_DECLARATION.match(content)
    return declared[1].decode() if declared else None


def expand_home(path: str | Path) -> Path:
    """Unlike `Path.expanduser`, this leaves a name such as ~lock.csv alone."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def without_detours(path: Path) -> Path:
    """Absolute, and with no `..` unless a symbolic link gives that another meaning."""
    direct = os.path.abspath(path)  # noqa: PTH100
    with contextlib.suppress(ValueError):
        if os.path.realpath(direct) == os.path.realpath(path):
            return Path(direct)
    return path.absolute()


def relative_to(folder: Path, path: Path) -> str:
    """How a file in `folder` names `path`. A link stays one, unless `..` would then lead astray."""
    name = os.path.relpath(path, folder)
    if os.path.realpath(folder / name) != os.path.realpath(path):
        name = os.path.relpath(os.path.realpath(path), os.path.realpath(folder))
    return f"./{name}" if name.startswith("~") else name
