"""The signals that one subsystem's responses are learned from, and their files."""

import json
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import EXACT_STEPS, Recording
from d3lmpc_core.identification.saved_data import SavedData
from d3lmpc_core.problem.group import Group

_ARRAYS = ("steps", "measured", "inputs")
_CURE = "move it and the later ones of its neighbourhood away, to go back to the earlier data"


@dataclass(frozen=True, eq=False)
class Dataset:
    """Each of the subsystem's sources has a recording, or is left out."""

    recordings: Mapping[str, Recording]
    left_out: frozenset[str] = frozenset()
    # The generation of each subsystem of the patch that these data show, unless it is 0.
    generations: Mapping[str, int] = field(default_factory=dict)

    def age(self, step: int) -> int:
        """The steps from its first sample to this one. Data of an earlier run are very old."""
        first = min((int(own.steps[0]) for own in self.recordings.values()), default=step)
        return (step - first) % EXACT_STEPS


class DatasetFiles:
    """NAME.g1.npz, NAME.g2.npz and so on. None is ever replaced.

    Each is marked with its subsystem's first recording, and counts only beside that one.
    """

    def __init__(self, group: Group, source: Path | None, target: Path | None) -> None:
        """Files are read from the folder `source`, and written to the folder `target`."""
        self._group, self._source, self.target = group, source, target

    def save(self, name: str, first: Recording, dataset: Dataset) -> None:
        if self.target is None:
            return
        number = max(_numbered(self.target, name), default=0) + 1
        about = {
            "first": _mark(first),
            "sources": list(dataset.recordings),
            "left_out": sorted(dataset.left_out),
            "generations": dict(dataset.generations),
        }
        arrays = {
            f"{source}.{key}": getattr(recording, key)
            for source, recording in dataset.recordings.items()
            for key in _ARRAYS
        }
        path = self.target / f"{name}.g{number}.npz"
        self._archives(self.target).write(path, name, arrays | {"about": json.dumps(about)})

    def newest(self, name: str, first: Recording) -> tuple[Path, Dataset] | None:
        if self._source is None:
            return None
        archives, group = self._archives(self._source), self._group
        for _, path in sorted(_numbered(self._source, name).items(), reverse=True):
            with archives.opened(path, name, _CURE) as archive:
                about = json.loads(str(archive["about"]))
                if about["first"] != _mark(first):
                    continue
                sources = group.network.sources(name, group.settings.locality)
                if lacking := set(sources) - {*about["sources"], *about["left_out"]}:
                    raise DataError(
                        f"{path} lacks {min(lacking)}, since it was saved at a smaller locality or "
                        f"on another graph; {_CURE}"
                    )
                recordings = {
                    i: Recording(*(archive[f"{i}.{key}"] for key in _ARRAYS))
                    for i in sources
                    if i in about["sources"]
                }
                generations = {str(i): int(g) for i, g in dict(about["generations"]).items()}
            for source, recording in recordings.items():
                archives.require_shapes(path, source, recording, _CURE)
            return path, Dataset(recordings, frozenset(sources - recordings.keys()), generations)
        return None

    def _archives(self, folder: Path) -> SavedData:
        return SavedData.under(folder, self._group.network, self._group.settings)


def _numbered(folder: Path, name: str) -> dict[int, Path]:
    pattern = re.compile(rf"{re.escape(name)}\.g([0-9]+)\.npz")
    matches = ((pattern.fullmatch(path.name), path) for path in folder.glob(f"{name}.g*.npz"))
    return {int(match[1]): path for match, path in matches if match}


def _mark(recording: Recording) -> int:
    return zlib.crc32(np.nan_to_num(recording.inputs).tobytes() + recording.steps.tobytes())
