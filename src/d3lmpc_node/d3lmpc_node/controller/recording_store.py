"""Keeps the members' recordings, so that no restart has to excite the plant again."""

import os
import shutil
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from d3lmpc_core.errors import RunError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import SavedData
from d3lmpc_core.problem.group import Group
from d3lmpc_node.process.loop import Process

_RETRY_SECONDS = 5.0


class RecordingStore:
    """In real time, what the disk does not take waits beside the process's state, in memory."""

    def __init__(
        self, process: Process, group: Group, folder: Path, warn: Callable[[str], None]
    ) -> None:
        self._process, self._group, self._folder, self._warn = process, group, folder, warn
        self._saved = SavedData.under(folder, group.network, group.settings)
        self._spare_folder = spare = process.state and process.state.with_suffix(".unsaved")
        self._spare = spare and SavedData.under(spare, group.network, group.settings)
        self._unsaved: Mapping[str, Recording] = {}
        # A failing disk may take seconds to answer.
        self._thread = ThreadPoolExecutor(1)
        self._attempt: Future[str] | None = None

    def load(self, may_record: bool) -> dict[str, Recording] | None:
        """None if they are yet to be recorded."""
        members = self._group.members
        needed = set(members).difference(self._group.settings.optional) or members
        if self._spare and all(self._spare.path(name).exists() for name in needed):
            self._unsaved = recordings = {name: self._spare.load(name) for name in members}
            self._retry()
            return recordings
        if may_record and not all(self._saved.path(name).exists() for name in needed):
            return None
        return {name: self._saved.load(name) for name in members}

    def save(self, recordings: Mapping[str, Recording]) -> None:
        if not (fault := _write(self._saved, recordings)):
            return
        if not self._group.settings.realtime:
            raise RunError(f"cannot save the data in {self._folder}: {fault}")
        self._warn(
            f"cannot save the data in {self._folder}: {fault}; control goes on, "
            "and they are saved as soon as they can be"
        )
        if self._spare:
            _write(self._spare, recordings)
        self._unsaved = recordings
        self._retry()

    def _retry(self) -> None:
        def attempt() -> None:
            if self._unsaved and (self._attempt is None or self._attempt.done()):
                self._attempt = self._thread.submit(self._save_unsaved)

        self._process.every(_RETRY_SECONDS, attempt)

    def _save_unsaved(self) -> str:
        if not (fault := _write(self._saved, self._unsaved)) and self._unsaved:
            self._unsaved = {}
            if self._spare_folder:
                shutil.rmtree(self._spare_folder, ignore_errors=True)
        return fault

    def close(self) -> None:
        self._thread.shutdown()
        if fault := self._save_unsaved():
            self._warn(f"the data were never saved in {self._folder}: {fault}")


def _write(saved: SavedData, recordings: Mapping[str, Recording]) -> str:
    """The fault, if any. Then none is left, since a part of a recording stops the next launch."""
    new = [name for name in recordings if not os.path.exists(saved.path(name))]  # noqa: PTH110
    try:
        for name, recording in recordings.items():
            saved.save(name, recording)
    except OSError as error:
        for name in new:
            with suppress(OSError):
                saved.path(name).unlink()
        return error.strerror or str(error)
    return ""
