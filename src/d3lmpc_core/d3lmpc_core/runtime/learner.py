"""Learns a group's first lesson, and a new one whenever any responses around it change."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Notice, Output
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.handshake import Handshake
from d3lmpc_core.runtime.exchange.share_cache import ShareCache
from d3lmpc_core.runtime.learning.model_store import ModelStore
from d3lmpc_core.runtime.learning.protocol import (
    RECORDINGS,
    RESPONSES,
    ROWS,
    GroupModel,
    learning_protocol,
)
from d3lmpc_core.runtime.relearning.relearner import Relearner
from d3lmpc_core.solvers.registry import SOLVERS, Prepare


class Learner:
    """Call `advance` when it is `due`. There is a `relearner` only where responses may change."""

    def __init__(
        self,
        group: Group,
        recorded: Callable[[], Mapping[str, Recording] | None],
        prepare: Prepare | None,
        background: Executor | None,
        files: DatasetFiles | None,
        outbox: list[Output],
    ) -> None:
        self._group, self._outbox, self._background = group, outbox, background
        self._store = self.relearner = cache = None
        if prepare is None and group.settings.adaptive:
            self._store, cache = ModelStore(group, files), ShareCache(group)
            repeat = partial(cache.repeat, outbox=outbox)
            self.relearner = Relearner(group, self._store, outbox, background, repeat)
        source = self._store or prepare or SOLVERS[group.settings.solver]
        self._protocol = partial(learning_protocol, group, recorded, source)
        self.learning = Handshake(group, self._protocol(), background, cache)
        self._has_taught, self._heard_version = False, -1

    @property
    def neighbours_have_recorded(self) -> bool:
        shared = self.learning.cache.payloads[RECORDINGS].keys()
        return bool(shared - {*self._group.members, *self._group.settings.optional})

    def due(self, now: float) -> float:
        if self.relearner is None:
            return math.inf if self._has_taught else self.learning.due(now)
        return now if self.relearner.due or self._must_begin_again() else self.learning.due(now)

    def advance(self) -> GroupModel | None:
        """Do one piece of work. Returns a lesson once it is complete."""
        if self.relearner is not None and self.relearner.due:
            self._tell_relearner(self.relearner)
            self.relearner.work()
            return None
        if self._store is not None and self._must_begin_again():
            self._store.changed = False
            cache = self.learning.cache
            self.learning = Handshake(self._group, self._protocol(), self._background, cache)
        try:
            self.learning.advance(self._outbox)
        except DataError as error:
            if not self._has_taught:
                raise
            self._outbox.append(Notice(self._group.members[0], f"the old responses stay: {error}"))
        while self._store is not None and self._store.notices:
            self._outbox.append(self._store.notices.pop(0))
        if self.learning.result is not None:
            self._has_taught = True
            if self.relearner is not None:
                self._tell_relearner(self.relearner)
        return self.learning.result

    def versions(self, model: GroupModel) -> dict[str, float] | None:
        """For the lesson that `advance` has just returned. See `Rounds`."""
        if self.relearner is None:
            return None
        responses, rows = (self.learning.checksums_used(stage) for stage in (RESPONSES, ROWS))
        names = (responses.keys() & rows.keys()) - model.standing.outdated
        # Two checksums of 32 bits, in the 53 that a float holds.
        return {name: responses[name] * 2**20 + rows[name] for name in names}

    def _must_begin_again(self) -> bool:
        learning = self.learning
        changed = self._store is not None and self._store.changed
        return (changed or learning.outdated) and not learning.busy

    def _tell_relearner(self, relearner: Relearner) -> None:
        cache = self.learning.cache
        if self._heard_version != cache.version:
            self._heard_version, shared = cache.version, cache.payloads[RESPONSES]
            relearner.hear_responses(shared[i] for i in self._group.remote_partners if i in shared)
