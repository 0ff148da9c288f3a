"""The shipped systemd unit, and small file systems of our own to run it on."""

import fcntl
import os
import re
import struct
import subprocess
import time
from pathlib import Path

UNIT = Path(__file__).parents[1] / "systemd" / "d3lmpc@.service"
# ioctl_xfs_goingdown(2), which ext4 has too, and its flag to flush neither data nor journal.
_SHUTDOWN, _NO_FLUSH = 0x8004587D, 2
_BUSY_SECONDS = 10.0


def service_words() -> list[str]:
    """What the unit gives to `d3lmpc`."""
    found = re.search(
        r"^ExecStart=.* d3lmpc (launch .*)", UNIT.read_text().replace("\\\n", ""), re.M
    )
    assert found is not None
    return found[1].split()


class Disk:
    """An ext4 image, mounted at `path`. That takes root, and raises an `OSError` without."""

    def __init__(self, path: Path, megabytes: int) -> None:
        self.path, self._image = path, path.with_suffix(".ext4")
        path.mkdir(exist_ok=True)
        _run("mkfs.ext4", "-qF", "-m0", "-b4096", self._image, f"{megabytes}M")
        self._mount()

    def fill(self) -> None:
        with (self.path / "filler").open("ab", buffering=0) as stream:
            for size in (2**20, 2**12, 1):
                try:
                    while stream.write(bytes(size)):
                        pass
                except OSError:
                    os.fsync(stream.fileno())

    def free(self) -> None:
        (self.path / "filler").unlink()

    def lock(self, folder: Path, locked: bool = True) -> None:
        """Read-only even for root, and for files that are open."""
        _run("chattr", "-R", "+i" if locked else "-i", folder)

    def cut_power(self) -> None:
        """What is not on the disk yet is lost."""
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.ioctl(descriptor, _SHUTDOWN, struct.pack("I", _NO_FLUSH))
        finally:
            os.close(descriptor)

    def boot(self) -> None:
        """The kernel takes a moment to close the files of killed processes."""
        end = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                _run("umount", self.path)
                break
            except OSError:
                if time.monotonic() > end:
                    raise
                time.sleep(0.05)
        self._mount()

    def close(self) -> None:
        _run("umount", "--lazy", self.path)
        self._image.unlink()

    def _mount(self) -> None:
        _run("mount", "-o", "loop", self._image, self.path)


def _run(*words: object) -> None:
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=60)
    if result.returncode:
        raise OSError(f"{words[0]}: {result.stderr.strip()}")
