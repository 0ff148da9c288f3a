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
from d3lmpc_core.runtime.exchange.handshake import Learning
from d3lmpc_core.runtime.exchange.share_cache import Shelf
from d3lmpc_core.runtime.learning.model_store import Library
from d3lmpc_core.runtime.learning.protocol import (
    RECORDINGS,
    RESPONSES,
    ROWS,
    Lesson,
    learning_protocol,
)
from d3lmpc_core.runtime.relearning.relearner import Campaign
from d3lmpc_core.solvers.registry import SOLVERS, Prepare


class School:
    """Call `advance` when it is `due`. There is a `campaign` only where responses may change."""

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
        self._library = self.campaign = shelf = None
        if prepare is None and group.settings.adaptive:
            self._library, shelf = Library(group, files), Shelf(group)
            repeat = partial(shelf.repeat, outbox=outbox)
            self.campaign = Campaign(group, self._library, outbox, background, repeat)
        source = self._library or prepare or SOLVERS[group.settings.solver]
        self._protocol = partial(learning_protocol, group, recorded, source)
        self.learning = Learning(group, self._protocol(), background, shelf)
        self._has_taught, self._heard_version = False, -1

    @property
    def neighbours_have_recorded(self) -> bool:
        shared = self.learning.shelf.payloads[RECORDINGS].keys()
        return bool(shared - {*self._group.members, *self._group.settings.optional})

    def due(self, now: float) -> float:
        if self.campaign is None:
            return math.inf if self._has_taught else self.learning.due(now)
        return now if self.campaign.due or self._must_begin_again() else self.learning.due(now)

    def advance(self) -> Lesson | None:
        """Do one piece of work. Returns a lesson once it is complete."""
        if self.campaign is not None and self.campaign.due:
            self._tell_campaign(self.campaign)
            self.campaign.work()
            return None
        if self._library is not None and self._must_begin_again():
            self._library.changed = False
            shelf = self.learning.shelf
            self.learning = Learning(self._group, self._protocol(), self._background, shelf)
        try:
            self.learning.advance(self._outbox)
        except DataError as error:
            if not self._has_taught:
                raise
            self._outbox.append(Notice(self._group.members[0], f"the old responses stay: {error}"))
        while self._library is not None and self._library.notices:
            self._outbox.append(self._library.notices.pop(0))
        if self.learning.result is not None:
            self._has_taught = True
            if self.campaign is not None:
                self._tell_campaign(self.campaign)
        return self.learning.result

    def stamps(self, lesson: Lesson) -> dict[str, float] | None:
        """For the lesson that `advance` has just returned. See `Rounds`."""
        if self.campaign is None:
            return None
        responses, rows = (self.learning.seals_used(stage) for stage in (RESPONSES, ROWS))
        names = (responses.keys() & rows.keys()) - lesson.standing.outdated
        # Two checksums of 32 bits, in the 53 that a float holds.
        return {name: responses[name] * 2**20 + rows[name] for name in names}

    def _must_begin_again(self) -> bool:
        learning = self.learning
        changed = self._library is not None and self._library.changed
        return (changed or learning.outdated) and not learning.busy

    def _tell_campaign(self, campaign: Campaign) -> None:
        shelf = self.learning.shelf
        if self._heard_version != shelf.version:
            self._heard_version, shared = shelf.version, shelf.payloads[RESPONSES]
            campaign.hear_responses(shared[i] for i in self._group.remote_partners if i in shared)
