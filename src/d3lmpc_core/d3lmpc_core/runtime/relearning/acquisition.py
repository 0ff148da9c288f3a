"""One member's collection of fresh data from its sources, for no longer than they need."""

from collections.abc import Mapping
from concurrent.futures import Executor, Future
from functools import partial, reduce

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import Dataset
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.dimensions import regressor_count
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.local_model import LocalModel
from d3lmpc_core.runtime.learning.model_store import ModelStore

# The windows for each unknown at each trial, as if there were at least so many unknowns.
_WINDOWS = (3, 6, 12)
_LEAST_UNKNOWNS = 40
# Give up when no window has come in so many steps, or when they only trickle in.
_STALLED_STEPS = 100
_MOST_STEPS_PER_WINDOW = 3
_LOOK_STEPS = 5
# In median distances from the median, which for normal noise makes four standard deviations.
_USUAL_RANGE = 6.0
# The share of the windows that must be left without the manoeuvres.
_LEAST_CALM = 0.5

# For each source and step, a row as in `Probe`.
Rows = Mapping[str, Mapping[int, Floats]]


class Acquisition:
    """It counts the rows from `start` on, in answer to `calls`, and ends with a `result`."""

    def __init__(
        self,
        group: Group,
        name: str,
        start: int,
        calls: frozenset[tuple[str, int]],
        generations: Mapping[str, int],
    ) -> None:
        self._group, self._name = group, name
        self.start, self.calls, self.generations = start, calls, generations
        self.sources = group.network.sources(name, group.settings.locality)
        unknowns = max(regressor_count(group.network, name, group.settings), _LEAST_UNKNOWNS)
        self._goals = [factor * unknowns for factor in _WINDOWS]
        self._most_steps = _MOST_STEPS_PER_WINDOW * self._goals[-1]
        self._trial: Future[LocalModel | None] | None = None
        self._age = self._windows = self._grew_at = 0
        self._next_look = _STALLED_STEPS
        self.result: LocalModel | None = None
        # The steps for which nobody has wanted the result.
        self.unwanted = 0

    def advance(
        self, rows: Rows, store: ModelStore, must_beat: bool, background: Executor | None
    ) -> None:
        """Call once a step until there is a result. Raises a `DataError` if there will be none."""
        self._age += 1
        if self._trial is not None and self._trial.done():
            trial, self._trial = self._trial, None
            self.result = trial.result()
        if self._trial is not None or self.result is not None or self._age < self._next_look:
            return
        heard = {i: rows[i] for i in self.sources if max(rows.get(i, [-1])) >= self.start}
        self._count_windows(heard)
        missing = self._goals[0] - self._windows
        self._next_look = self._age + min(max(missing, _LOOK_STEPS), _STALLED_STEPS)
        if missing > 0:
            return
        del self._goals[0]
        copies = {i: dict(own) for i, own in heard.items()}
        judge = partial(store.identifier.trial, self._name, store[self._name])
        last = not self._goals

        def attempt() -> LocalModel | None:
            return judge(self._dataset(copies), must_beat, last)

        if background is None:
            self.result = attempt()
        else:
            self._trial = background.submit(attempt)

    def _count_windows(self, heard: Rows) -> None:
        common = set(heard.get(self._name, ())).intersection(*heard.values())
        steps = np.sort(np.fromiter(common, np.int64, len(common)))
        windows = _windows(steps[steps >= self.start], self._group.settings.depth)
        if windows > self._windows:
            self._grew_at = self._age
        self._windows = windows
        if self._age - self._grew_at >= _STALLED_STEPS or self._age > self._most_steps:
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
        kept = (distance <= _USUAL_RANGE * np.median(distance, axis=0)).all(axis=1)
        calm[name] = Recording(own.steps[kept], own.measured[kept], own.inputs[kept])
    before, after = (
        _windows(reduce(np.intersect1d, (own.steps for own in each.values())), depth)
        for each in (recordings, calm)
    )
    return calm if after >= _LEAST_CALM * before else recordings
