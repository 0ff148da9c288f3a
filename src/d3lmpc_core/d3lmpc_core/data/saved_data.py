"""A subsystem's recording on disk, so that a restarted node need not excite the plant again."""

import io
import json
import math
import zipfile
from pathlib import Path

import numpy as np

from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.data.recording import Recording
from d3lmpc_core.errors import DataError
from d3lmpc_core.problem.network import Network

FORMAT = 1


class SavedData:
    """A folder with one NumPy archive per subsystem, marked with its period and its edges."""

    def __init__(self, folder: Path, network: Network, period: float) -> None:
        self._folder, self._network, self._period = folder, network, period

    def path(self, name: str) -> Path:
        return self._folder / f"{name}.npz"

    def save(self, name: str, recording: Recording) -> None:
        content = io.BytesIO()
        np.savez(
            content,
            format=FORMAT,
            period=self._period,
            graph=self._graph(name),
            steps=recording.steps,
            measured=recording.measured,
            inputs=recording.inputs,
        )
        self._folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self.path(name), content.getvalue())

    def load(self, name: str) -> Recording:
        path, size = self.path(name), self._network.sizes[name]
        cure = "move it away to record anew"
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                if (version := int(archive["format"])) != FORMAT:
                    raise DataError(f"{path} has format {version}, which needs a newer d3lmpc")
                period, graph = float(archive["period"]), str(archive["graph"])
                recording = Recording(archive["steps"], archive["measured"], archive["inputs"])
        except DataError:
            raise
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise DataError(f"{path} is not readable saved data ({error}); {cure}") from None
        if not math.isclose(period, self._period, rel_tol=1e-9):
            raise DataError(f"{path} was saved for period {period:g}, not {self._period:g}; {cure}")
        if graph != self._graph(name):
            raise DataError(f"{path} was saved for another graph, where {name} had {graph}; {cure}")
        rows = recording.steps.size
        shapes = recording.steps.shape, recording.measured.shape, recording.inputs.shape
        if shapes != ((rows,), (rows, size.measured), (rows, size.inputs)):
            raise DataError(f"{path} holds arrays of the wrong shapes, {shapes}; {cure}")
        return recording

    def _graph(self, name: str) -> str:
        graph = self._network.graph
        edges = {"from": sorted(graph.predecessors(name)), "to": sorted(graph.successors(name))}
        return json.dumps(self._network.sizes[name]._asdict() | edges)
