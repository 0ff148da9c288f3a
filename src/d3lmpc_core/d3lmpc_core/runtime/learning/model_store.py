"""Each member's present local model, from which the group's solver is built as often as needed."""

from collections.abc import Mapping
from typing import NamedTuple

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import Dataset, DatasetFiles
from d3lmpc_core.messages import Notice
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.local_model import Identifier, LocalModel
from d3lmpc_core.solvers.contract import Preparation


class _Entry(NamedTuple):
    model: LocalModel
    # The sources' first recordings at the time. A neighbour that records anew replaces its own.
    first: list[object]
    relearned: bool


class ModelStore:
    """`update` may run in another thread than the rest, so it works on a copy of the adopted.

    Where nothing is ever relearned, it keeps nothing and reads no files.
    """

    def __init__(self, group: Group, files: DatasetFiles | None) -> None:
        self._group, self._files = group, files if group.settings.adaptive else None
        self._entries: dict[str, _Entry] = {}
        self._adopted: dict[str, LocalModel] = {}
        self._saved: dict[str, LocalModel] = {}
        self.identifier = Identifier(group, {}, {})
        self.notices: list[Notice] = []
        # Whether a member has adopted a model that no solver is being built from yet.
        self.changed = False

    def __getitem__(self, name: str) -> LocalModel:
        return self._adopted.get(name) or self._entries[name].model

    def adopt(self, name: str, model: LocalModel) -> None:
        self._adopted[name], self.changed = model, True

    def update(self, identifier: Identifier) -> Preparation[Mapping[str, LocalModel]]:
        """Identify the members that have no model of these first recordings yet."""
        group, adopted, first = self._group, dict(self._adopted), identifier.first
        entries: dict[str, _Entry] = {}
        if group.settings.adaptive:
            self.identifier, entries = identifier, self._entries
        for name in group.members:
            sources = group.network.sources(name, group.settings.locality)
            seen: list[object] = [first[i].measured for i in sources if i in first]
            entry = entries.get(name)
            if name in adopted and adopted[name] is not self._saved.get(name):
                self._saved[name] = adopted[name]
                entries[name] = _Entry(adopted[name], seen, relearned=True)
                # Before any partner hears of it, so that a restart cannot fall behind them.
                self._save(name, adopted[name].dataset)
            elif entry is None or list(map(id, seen)) != list(map(id, entry.first)):
                model, relearned = self._identify(identifier, name, entry)
                entries[name] = _Entry(model, seen, relearned)
                if model.columns.payload:
                    yield None
        return {name: entry.model for name, entry in entries.items()}

    def _identify(
        self, identifier: Identifier, name: str, earlier: _Entry | None
    ) -> tuple[LocalModel, bool]:
        if earlier is not None and earlier.relearned:
            return identifier.identify(name, earlier.model.dataset), True
        if not (saved := self._files and self._files.newest(name, identifier.first[name])):
            return identifier.identify(name, identifier.first_dataset(name)), False
        try:
            return identifier.identify(name, saved[1]), True
        except DataError as error:
            raise DataError(f"{saved[0]} does not serve these settings: {error}") from None

    def _save(self, name: str, dataset: Dataset) -> None:
        try:
            if self._files is not None:
                self._files.save(name, self.identifier.first[name], dataset)
        except OSError as error:
            text = f"the new data are not saved, so a restart would lose them: {error}"
            self.notices.append(Notice(name, text))
