"""A subsystem's recording on disk, so that a restarted node need not excite the plant again."""

import io
import json
import math
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.settings import Settings

FORMAT = 1
_ACCELERATIONS = "accelerations"


def no_recording(size: Size) -> Recording:
    """That of a subsystem that was absent."""
    return Recording(
        np.zeros(0, np.int64), np.zeros((0, size.measured)), np.zeros((0, size.inputs))
    )


def absent_from(recordings: Mapping[str, Recording], optional: Collection[str]) -> set[str]:
    """The optional subsystems of which nothing was recorded."""
    listed = recordings.keys() & set(optional)
    return {name for name in listed if not np.isfinite(recordings[name].measured).any()}


class SavedData:
    """A folder with one NumPy archive per subsystem, marked with its period and its edges."""

    def __init__(
        self,
        folder: Path,
        network: Network,
        period: float,
        optional: Collection[str] = (),
        accelerations: bool = False,
        unmarked_edges: Iterable[Sequence[str]] = (),
    ) -> None:
        """The `optional` subsystems need no file. The other two are those of the settings."""
        self._unmarked = {tuple(edge) for edge in unmarked_edges}
        self._folder, self._network, self._period = folder, network, period
        self._optional, self._accelerations = optional, accelerations

    @classmethod
    def under(cls, folder: Path, network: Network, settings: Settings) -> "SavedData":
        return cls(
            folder,
            network,
            settings.period,
            settings.optional,
            settings.accelerations,
            settings.unmarked_edges,
        )

    def path(self, name: str) -> Path:
        return self._folder / f"{name}.npz"

    def save(self, name: str, recording: Recording) -> None:
        arrays = {"steps": recording.steps, "measured": recording.measured}
        self.write(self.path(name), name, arrays | {"inputs": recording.inputs})

    def load(self, name: str) -> Recording:
        path, cure = self.path(name), "move it away to record anew"
        if name in self._optional and not path.exists():
            return no_recording(self._network.sizes[name])
        if not path.exists():
            raise DataError(
                f"{path} is missing, so no recording was saved whole there; give data.file, "
                "or empty the folder and record with data.record"
            )
        with self.opened(path, name, cure) as archive:
            recording = Recording(archive["steps"], archive["measured"], archive["inputs"])
        self.require_shapes(path, name, recording, cure)
        return recording

    def write(self, path: Path, name: str, arrays: Mapping[str, Any]) -> None:
        content = io.BytesIO()
        if self._accelerations:
            arrays = {**arrays, _ACCELERATIONS: True}
        np.savez(content, format=FORMAT, period=self._period, graph=self._graph(name), **arrays)
        self._folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())

    @contextmanager
    def opened(self, path: Path, name: str, cure: str) -> Iterator[Mapping[str, Any]]:
        """An archive of this subsystem. What goes wrong in reading it is a `DataError`."""
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                if (version := int(archive["format"])) != FORMAT:
                    raise DataError(f"{path} has format {version}, which needs a newer d3lmpc")
                period, graph = float(archive["period"]), str(archive["graph"])
                if not math.isclose(period, self._period, rel_tol=1e-9):
                    raise DataError(
                        f"{path} was saved for period {period:g}, not {self._period:g}; {cure}"
                    )
                if self._marks(name, graph) != self._marks(name, self._graph(name)):
                    raise DataError(
                        f"{path} was saved for another graph, where {name} had {graph}; {cure}"
                    )
                if (_ACCELERATIONS in archive) != self._accelerations:
                    how = "without" if self._accelerations else "with"
                    raise DataError(f"{path} was saved {how} robot.description; {cure}")
                yield archive
        except DataError:
            raise
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise DataError(f"{path} is not readable saved data ({error}); {cure}") from None

    def require_shapes(self, path: Path, name: str, recording: Recording, cure: str) -> None:
        rows, size = recording.steps.size, self._network.sizes[name]
        shapes = recording.steps.shape, recording.measured.shape, recording.inputs.shape
        if shapes != ((rows,), (rows, size.measured), (rows, size.inputs)):
            raise DataError(f"{path} holds arrays of the wrong shapes, {shapes}; {cure}")

    def _marks(self, name: str, graph: str) -> dict[str, Any]:
        marks: dict[str, Any] = json.loads(graph)
        marks["from"] = [j for j in marks["from"] if (j, name) not in self._unmarked]
        marks["to"] = [i for i in marks["to"] if (name, i) not in self._unmarked]
        return marks

    def _graph(self, name: str) -> str:
        graph = self._network.graph
        edges = {"from": sorted(graph.predecessors(name)), "to": sorted(graph.successors(name))}
        return json.dumps(self._network.sizes[name]._asdict() | edges)
