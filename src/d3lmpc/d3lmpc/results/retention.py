"""Keeps a run's records, and those of the earlier runs beside it, within `records.max_size`."""

import os
import re
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

from d3lmpc.files.rolled import parts, rolled_folders
from d3lmpc.results.folder import (
    LIFELINE,
    LOG,
    ROS_LOGS,
    STEPS,
    empty_run,
    numbered_runs,
    read_from,
)
from d3lmpc.scenario.schema import Scenario
from d3lmpc_node.process.lifeline import is_held

# The size is split into so many shares: one for the ROS logs, and one for each part of the tables.
_SHARES = 16
_BLOCK = 4096
_PROCESS_OF_LOG = re.compile(r".*_([0-9]+)_[0-9]+\.log")


def weight(table: str) -> int:
    """The summary repeats some columns of the steps, and needs room too."""
    return 2 if table == STEPS else 1


class Retention:
    """What cannot be deleted stays."""

    def __init__(self, folder: Path, scenario: Scenario, most_bytes: int) -> None:
        self._folder, self._scenario = folder, scenario
        self.part_bytes = most_bytes // _SHARES
        self._room = most_bytes - 2 * self.part_bytes

    @classmethod
    def of(cls, folder: Path, scenario: Scenario) -> "Retention | None":
        size = scenario.record_size
        return None if size is None else cls(folder, scenario, size)

    def make_room(self) -> None:
        """For a new part. The oldest records go first, and the newest rolled part stays."""
        earlier, own = self._earlier_runs(), rolled_folders(self._folder)
        # Or a service that fails as it starts would soon have pushed out all that came before.
        for run in [run for run in earlier[:-1] if not _has_records(run)]:
            _delete_run(run)
            earlier.remove(run)
        excess = sum(map(_size, earlier)) + sum(map(_size_with_summary, own)) - self._room
        delete_part = partial(shutil.rmtree, ignore_errors=True)
        for run in earlier:
            for path in [*rolled_folders(run), run]:
                if excess > 0:
                    excess -= _size(path)
                    (_delete_run if path == run else delete_part)(path)
        for path in own[:-1]:
            if excess > 0:
                excess -= _size_with_summary(path)
                delete_part(path)

    def trim_logs(self) -> None:
        """Those of ended processes go first. The others are open, so they are cut in place."""
        with suppress(OSError):
            logs = sorted((self._folder / ROS_LOGS).glob("*.log"), key=os.path.getmtime)
            excess = sum(map(_size, logs)) - self.part_bytes
            for log in [log for log in logs if _has_ended(log)]:
                if excess > 0:
                    excess -= _size(log)
                    log.unlink()
                    logs.remove(log)
            for log in logs if excess > 0 else ():
                _keep_end(log, self.part_bytes // (2 * len(logs)))

    def _earlier_runs(self) -> list[Path]:
        parent = self._scenario.records.folder
        runs = numbered_runs(parent) if parent else []
        place = next((k for k, run in enumerate(runs) if run.name == self._folder.name), 0)
        needed = read_from(runs[:place], self._scenario)
        return [run for run in runs[:place] if not (run in needed or is_held(run / LIFELINE))]


def _has_records(run: Path) -> bool:
    with suppress(OSError):
        for table in parts(run / STEPS) + parts(run / LOG):
            with table.open("rb") as stream:
                if stream.readline() and stream.readline():
                    return True
        return False
    return True


def _delete_run(run: Path) -> None:
    """A file that the user has put there stays, and with it the folder."""
    with suppress(OSError):
        empty_run(run)
        for draft in run.glob(".*.tmp"):
            draft.unlink()
        run.rmdir()


def _size(path: Path) -> int:
    """In whole blocks, as a disk holds it."""
    size = 0
    for own in [path, *path.rglob("*")] if path.is_dir() else [path]:
        with suppress(OSError):
            size += (own.lstat().st_size // _BLOCK + 1) * _BLOCK if own.is_file() else _BLOCK
    return size


def _size_with_summary(part: Path) -> int:
    return _size(part) + (weight(STEPS) - 1) * _size(part / STEPS)


def _has_ended(log: Path) -> bool:
    named = _PROCESS_OF_LOG.fullmatch(log.name)
    return named is not None and not Path("/proc", named[1]).exists()


def _keep_end(log: Path, most_bytes: int) -> None:
    with log.open("a+b", buffering=0) as stream:
        if (size := stream.seek(0, os.SEEK_END)) > most_bytes:
            stream.seek(size - most_bytes)
            end = stream.read().partition(b"\n")[2]
            stream.truncate(0)
            stream.write(end)
