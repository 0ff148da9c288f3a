"""One member's acquisition of fresh data from its sources, until they give it a candidate."""

from collections.abc import Mapping
from concurrent.futures import Executor, Future
from functools import reduce

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import Dataset
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.dimensions import regressor_count
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.local_model import LocalModel
from d3lmpc_core.runtime.learning.model_store import ModelStore
from d3lmpc_core.runtime.relearning.candidate import candidate
from d3lmpc_core.runtime.relearning.settings import RELEARNING

# For each source and step, a row as in `Probe`.
Rows = Mapping[str, Mapping[int, Floats]]


class Acquisition:
    """It counts the rows from `start` on, in answer to `requests`, and ends with a `result`."""

    def __init__(
        self,
        group: Group,
        name: str,
        start: int,
        requests: frozenset[tuple[str, int]],
        generations: Mapping[str, int],
    ) -> None:
        self._group, self._name = group, name
        self.start, self.requests, self.generations = start, requests, generations
        self.sources = group.network.sources(name, group.settings.locality)
        unknowns = regressor_count(group.network, name, group.settings)
        unknowns = max(unknowns, RELEARNING.least_unknowns)
        self._goals = [factor * unknowns for factor in RELEARNING.windows]
        self._most_steps = RELEARNING.steps_per_window * self._goals[-1]
        self._fit: Future[LocalModel | None] | None = None
        self._age = self._windows = self._grew_at = 0
        self._next_look = RELEARNING.stalled_steps
        self.result: LocalModel | None = None
        # The steps for which nobody has wanted the result.
        self.unwanted = 0

    def serves(self, requests: frozenset[tuple[str, int]], generations: Mapping[str, int]) -> bool:
        """Whether it began after these requests, and so shows these generations."""
        shown = all(self.generations.get(i, 0) >= own for i, own in generations.items())
        return shown and requests <= self.requests

    def advance(
        self, rows: Rows, store: ModelStore, must_beat: bool, background: Executor | None
    ) -> None:
        """Call once a step until there is a result. Raises a `DataError` if there will be none."""
        self._age += 1
        if self._fit is not None and self._fit.done():
            fit, self._fit = self._fit, None
            self.result = fit.result()
        if self._fit is not None or self.result is not None or self._age < self._next_look:
            return
        heard = {i: rows[i] for i in self.sources if max(rows.get(i, [-1])) >= self.start}
        self._count_windows(heard)
        missing = self._goals[0] - self._windows
        # Neighbours' rows come only with their bulletins.
        wait = min(max(missing, RELEARNING.repeat_steps), RELEARNING.stalled_steps)
        self._next_look = self._age + wait
        if missing > 0:
            return
        del self._goals[0]
        copies = {i: dict(own) for i, own in heard.items()}
        identifier, old, last = store.identifier, store[self._name], not self._goals

        def attempt() -> LocalModel | None:
            return candidate(identifier, old, self._dataset(copies), must_beat, last)

        if background is None:
            self.result = attempt()
        else:
            self._fit = background.submit(attempt)

    def _count_windows(self, heard: Rows) -> None:
        common = set(heard.get(self._name, ())).intersection(*heard.values())
        steps = np.sort(np.fromiter(common, np.int64, len(common)))
        windows = _windows(steps[steps >= self.start], self._group.settings.depth)
        if windows > self._windows:
            self._grew_at = self._age
        self._windows = windows
        if self._age - self._grew_at >= RELEARNING.stalled_steps or self._age > self._most_steps:
            scarcest = min(heard, key=lambda name: len(heard[name]), default=self._name)
            raise DataError(f"{self._name} gets too few of the readings of {scarcest}")

    def _dataset(self, heard: Rows) -> Dataset:
        recordings = {}
        for name, own in heard.items():
            table = np.array([own[step] for step in sorted(own) if step >= self.start])
            split = 1 + self._group.network.sizes[name].measured
            steps = table[:, 0].astype(np.int64)
            recordings[name] = Recording(steps, table[:, 1:split], table[:, split:])
        calm = _without_manoeuvres(recordings, self._group.settings.depth)
        return Dataset(calm, frozenset(self.sources - recordings.keys()), self.generations)


def _windows(steps: Ints, depth: int) -> int:
    span = depth - 1
    return int(np.count_nonzero(steps[span:] - steps[: max(len(steps) - span, 0)] == span))


def _without_manoeuvres(recordings: dict[str, Recording], depth: int) -> dict[str, Recording]:
    """Leave out the steps at which an input is far outside its usual range, if those are few.

    In a manoeuvre all inputs move together, and by so much that they would outweigh the dither.
    A local fit would then credit the inputs that it sees with the effect of those that it does not.
    """
    calm = {}
    for name, own in recordings.items():
        distance = np.abs(own.inputs - np.median(own.inputs, axis=0))
        kept = (distance <= RELEARNING.usual_range * np.median(distance, axis=0)).all(axis=1)
        calm[name] = Recording(own.steps[kept], own.measured[kept], own.inputs[kept])
    before, after = (
        _windows(reduce(np.intersect1d, (own.steps for own in each.values())), depth)
        for each in (recordings, calm)
    )
    return calm if after >= RELEARNING.least_calm * before else recordings
