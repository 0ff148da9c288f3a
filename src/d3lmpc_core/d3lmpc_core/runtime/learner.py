"""Learns a group's first model, and a new one whenever any responses around it change."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Notice, Output
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.handshake import Handshake
from d3lmpc_core.runtime.exchange.liveness import Liveness
from d3lmpc_core.runtime.exchange.share_cache import ShareCache
from d3lmpc_core.runtime.learning.model_store import ModelStore
from d3lmpc_core.runtime.learning.protocol import RECORDINGS, RESPONSES, ROWS, GroupModel, learn
from d3lmpc_core.runtime.relearning.relearner import Relearner


class Learner:
    """Call `advance` when it is `due`. There is a `relearner` only where models may change."""

    def __init__(
        self,
        group: Group,
        background: Executor | None,
        files: DatasetFiles | None,
        liveness: Liveness,
        outbox: list[Output],
    ) -> None:
        self._group, self._outbox, self._background = group, outbox, background
        # The members' first recordings. They must be here once stage 0 has ended.
        self.recordings: Mapping[str, Recording] | None = None
        adaptive = group.settings.adaptive
        self._store = ModelStore(group, files)
        self._cache, self.relearner = ShareCache(group, liveness, keeps=adaptive), None
        if adaptive:
            repeat = partial(self._cache.repeat, outbox=outbox)
            self.relearner = Relearner(group, self._store, liveness, outbox, background, repeat)
        self.has_model, self._heard_version = False, -1
        self._begin()

    @property
    def neighbours_have_recorded(self) -> bool:
        shared = self._cache.payloads[RECORDINGS].keys()
        return bool(shared - {*self._group.members, *self._group.settings.optional})

    def due(self, now: float) -> float:
        if self.relearner is None:
            return math.inf if self.has_model else self.handshake.due(now)
        return now if self.relearner.due or self._must_begin_again() else self.handshake.due(now)

    def advance(self) -> GroupModel | None:
        """Do one piece of work. Returns a model once it is complete."""
        if self.relearner and self.relearner.due:
            self._tell(self.relearner)
            self.relearner.work()
            return None
        if self.relearner and self._must_begin_again():
            self._begin()
        try:
            self.handshake.advance(self._outbox)
        except DataError as error:
            if not self.has_model:
                raise
            self._outbox.append(Notice(self._group.members[0], f"the old responses stay: {error}"))
        while self._store.notices:
            self._outbox.append(self._store.notices.pop(0))
        if (model := self.handshake.result) is None:
            return None
        self.has_model = True
        if self.relearner is None:
            return model
        self._tell(self.relearner)
        responses, rows = (self.handshake.checksums_used(stage) for stage in (RESPONSES, ROWS))
        names = (responses.keys() & rows.keys()) - model.solver.standing.outdated
        # Two checksums of 32 bits, in the 53 that a float holds.
        return model._replace(
            versions={name: responses[name] * 2**20 + rows[name] for name in names}
        )

    def _begin(self) -> None:
        self._store.changed = False
        stages = learn(self._group, lambda: self.recordings, self._store)
        self.handshake = Handshake(self._group, stages, self._cache, self._background)

    def _must_begin_again(self) -> bool:
        return (self._store.changed or self.handshake.outdated) and not self.handshake.busy

    def _tell(self, relearner: Relearner) -> None:
        if self._heard_version != self._cache.version:
            self._heard_version, shared = self._cache.version, self._cache.payloads[RESPONSES]
            relearner.hear_responses(shared[i] for i in self._group.remote_partners if i in shared)
