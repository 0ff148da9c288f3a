"""Carries a preparation through its exchanges with the neighbours."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor, Future
from typing import Generic, NamedTuple, TypeVar

from d3lmpc_core.messages import Output, Payload, Share
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.checksums import with_checksum
from d3lmpc_core.runtime.exchange.settings import TIMING
from d3lmpc_core.runtime.exchange.share_cache import ShareCache
from d3lmpc_core.solvers.contract import Exchange, Preparation

_Result = TypeVar("_Result")


class _Request(NamedTuple):
    exchange: Exchange
    shares: list[Share]


class Handshake(Generic[_Result]):
    """Each exchange of the preparation is a stage, and ends when all its shares are in.

    With a `background`, the preparation runs there, a piece at a time.
    """

    def __init__(
        self,
        group: Group,
        preparation: Preparation[_Result],
        cache: ShareCache,
        background: Executor | None = None,
    ) -> None:
        self._group, self._background, self.cache = group, background, cache
        # None once it has ended, since a generator cannot be pickled.
        self._preparation: Preparation[_Result] | None = preparation
        # The first two stages are quick, and the first recording begins between them.
        self._first_in_background = 0 if self.cache.version else 2
        self._exchange: Exchange | None = None
        self._piece: Future[_Request | None] | None = None
        # For each stage that has ended, the checksums of the shares that went into it.
        self._used: list[dict[str, float | None]] = []
        self._awaited: tuple[int, list[str]] = -1, []
        self._checked_version, self._outdated = self.cache.version, False
        self._waiting_since = math.inf
        self._returned: _Result | None = None
        self.result: _Result | None = None
        self.finished = False

    @property
    def stage(self) -> int:
        return len(self._used)

    @property
    def busy(self) -> bool:
        """Whether a piece of work is under way in the background."""
        return self._piece is not None and not self._piece.done()

    @property
    def outdated(self) -> bool:
        """Whether a neighbour has replaced a share that was used."""
        if self._checked_version != self.cache.version:
            self._checked_version = self.cache.version
            self._outdated = any(
                self.cache.checksums[stage].get(name) != value
                for stage, used in enumerate(self._used)
                for name, value in used.items()
            )
        return self._outdated

    def checksums_used(self, stage: int) -> dict[str, float]:
        return {name: value for name, value in self._used[stage].items() if value is not None}

    def receive(self, share: Share, outbox: list[Output]) -> None:
        self.cache.receive(share, outbox)
        if self.finished or share.stage < self.stage:
            self.cache.forget(share.stage)

    def waiting_for(self) -> list[str]:
        if self._exchange is None:
            return []
        if self._awaited[0] != self.cache.version:
            heard, absent = self._heard(self._exchange), self.cache.absent
            missing = [i for i in self._senders(self._exchange) if i not in heard]
            lagging = self._exchange.lagging(heard) if self._exchange.lagging else []
            self._awaited = self.cache.version, [i for i in missing if i not in absent] + lagging
        return self._awaited[1]

    def due(self, now: float) -> float:
        """When `advance` may be called, unless more comes in."""
        if self.finished:
            return math.inf
        if self.busy:
            return now + TIMING.background_seconds
        if not (awaited := self.waiting_for()):
            return now
        settings, there = self._group.settings, self.cache.payloads[self.stage]
        if any(name not in there and name not in settings.optional for name in awaited):
            return math.inf
        self._waiting_since = min(self._waiting_since, now)
        steps = TIMING.share_steps * settings.period * settings.realtime
        return self._waiting_since + max(TIMING.share_seconds, steps)

    def advance(self, outbox: list[Output]) -> None:
        """Do one piece of work, or start or collect one. An error leaves it `finished`."""
        self.finished = True
        if self._piece is not None:
            piece, self._piece = self._piece, None
            request = piece.result()
        else:
            heard = None if self._exchange is None else self._end_stage(self._exchange)
            if self._background is not None and self.stage >= self._first_in_background:
                self._piece, self.finished = self._background.submit(self._work, heard), False
                return
            request = self._work(heard)
        self.result, self.finished = self._returned, self._returned is not None
        if request is not None:
            self._exchange, self._awaited = request.exchange, (-1, [])
            for share in request.shares:
                self.cache.send(share, request.exchange.payloads[share.sender], outbox)

    def _senders(self, exchange: Exchange) -> list[str]:
        return self._group.remote_heard if exchange.wide else self._group.remote_partners

    def _heard(self, exchange: Exchange) -> dict[str, Payload]:
        there = self.cache.payloads[self.stage]
        return {i: there[i] for i in self._group.members + self._senders(exchange) if i in there}

    def _end_stage(self, exchange: Exchange) -> dict[str, Payload]:
        heard, senders = self._heard(exchange), self._senders(exchange)
        checksums = self.cache.checksums[self.stage]
        self.cache.absent.update(name for name in senders if name not in heard)
        self.cache.forget(self.stage)
        self._used.append({i: checksums.get(i) for i in self._group.members + senders})
        self._exchange, self._waiting_since = None, math.inf
        return heard

    def _work(self, heard: Mapping[str, Payload] | None) -> _Request | None:
        """Up to the preparation's next exchange, or in the foreground its next pause."""
        preparation, self._preparation = self._preparation, None
        assert preparation is not None
        try:
            exchange = next(preparation) if heard is None else preparation.send(heard)
            while exchange is None and self._first_in_background == 0 and self._background:
                exchange = next(preparation)
        except StopIteration as finished:
            self._returned = finished.value
            return None
        self._preparation = preparation
        if exchange is None:
            return None
        own = exchange.payloads.items()
        shares = [with_checksum(Share(i, self.stage, p), self._group) for i, p in own]
        return _Request(exchange, shares)
