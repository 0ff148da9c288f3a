"""Each member's present knowledge, from which the group's solver is built as often as needed."""

from collections.abc import Mapping
from typing import NamedTuple

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import Dataset, DatasetFiles
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Notice
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.local_model import Identifier, LocalModel
from d3lmpc_core.solvers.contract import Preparation, Solver
from d3lmpc_core.solvers.fast.basis import learn_basis
from d3lmpc_core.solvers.fast.generations import Standing
from d3lmpc_core.solvers.fast.iteration import FastSolver


class _Entry(NamedTuple):
    local_model: LocalModel
    # The first readings of the sources, as they were known when it was learned.
    first: list[object]
    relearned: bool


class ModelStore:
    """`prepare` may run in another thread than the rest, so it works on a copy of the entries."""

    def __init__(self, group: Group, files: DatasetFiles | None) -> None:
        self._group, self._files = group, files
        self._learned: dict[str, _Entry] = {}
        self._adopted: dict[str, LocalModel] = {}
        self._taken: dict[str, LocalModel] = {}
        self.identifier = Identifier(group, {}, {})
        self.notices: list[Notice] = []
        # Whether a member has adopted new knowledge that no solver is being built from yet.
        self.changed = False

    def __getitem__(self, name: str) -> LocalModel:
        return self._adopted.get(name) or self._learned[name].local_model

    def adopt(self, name: str, local_model: LocalModel) -> None:
        self._adopted[name], self.changed = local_model, True

    def prepare(
        self, first: Mapping[str, Recording], costs: Mapping[str, CostRoots]
    ) -> Preparation[tuple[Solver, dict[str, LocalModel], Standing]]:
        group, adopted, known = self._group, dict(self._adopted), {}
        self.identifier = Identifier(group, first, costs)
        for name in group.members:
            sources = group.network.sources(name, group.settings.locality)
            seen: list[object] = [first[i].measured for i in sources if i in first]
            entry = self._learned.get(name)
            if name in adopted and adopted[name] is not self._taken.get(name):
                self._taken[name] = adopted[name]
                entry = _Entry(adopted[name], seen, relearned=True)
                # Before any partner hears of it, so that a restart cannot fall behind them.
                self._save(name, entry.local_model.dataset)
            elif entry is None or list(map(id, seen)) != list(map(id, entry.first)):
                entry = self._learn(name, entry, seen)
                yield None
            self._learned[name], known[name] = entry, entry.local_model
        columns = {name: own.columns for name, own in known.items()}
        basis = yield from learn_basis(group, columns, first, costs)
        return FastSolver(group, basis), known, basis.standing

    def _learn(self, name: str, earlier: _Entry | None, seen: list[object]) -> _Entry:
        identifier = self.identifier
        if earlier is not None and earlier.relearned:
            return _Entry(
                identifier.local_model(name, earlier.local_model.dataset), seen, relearned=True
            )
        saved = self._files and self._files.newest(name, identifier.first[name])
        if not saved:
            return _Entry(
                identifier.local_model(name, identifier.first_dataset(name)), seen, relearned=False
            )
        try:
            return _Entry(identifier.local_model(name, saved[1]), seen, relearned=True)
        except DataError as error:
            raise DataError(f"{saved[0]} does not serve these settings: {error}") from None

    def _save(self, name: str, dataset: Dataset) -> None:
        try:
            if self._files is not None:
                self._files.save(name, self.identifier.first[name], dataset)
        except OSError as error:
            text = f"the new data are not saved, so a restart would lose them: {error}"
            self.notices.append(Notice(name, text))
