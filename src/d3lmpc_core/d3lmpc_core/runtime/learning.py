"""Runs a solver's preparation against the shares that neighbours send."""

from collections import defaultdict
from collections.abc import Mapping

from d3lmpc_core.messages import Output, Payload, Share
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Exchange, Preparation, Solver


class Learning:
    """Each exchange of the preparation is a stage, and ends when all its shares are in."""

    def __init__(self, group: Group, preparation: Preparation[Solver]) -> None:
        self._group, self._preparation = group, preparation
        self._shares: dict[int, dict[str, Payload]] = defaultdict(dict)
        self._awaited: list[str] | None = None
        self.stage = 0
        self.solver: Solver | None = None

    def receive(self, share: Share) -> None:
        if self.solver is None and share.stage >= self.stage:
            self._shares[share.stage][share.sender] = share.payload

    def waiting_for(self) -> list[str]:
        return [name for name in self._awaited or () if name not in self._shares[self.stage]]

    def advance(self, outbox: list[Output]) -> None:
        """Do one piece of work. Call it only while nobody is awaited."""
        heard: Mapping[str, Payload] | None = None
        if self._awaited is not None:
            heard, self._awaited = self._shares.pop(self.stage), None
            self.stage += 1
        try:
            request = next(self._preparation) if heard is None else self._preparation.send(heard)
        except StopIteration as finished:
            self.solver = finished.value
            return
        if isinstance(request, Exchange):
            group = self._group
            self._awaited = group.remote_heard if request.wide else group.remote_partners
            self._shares[self.stage].update(request.payloads)
            outbox.extend(Share(name, self.stage, own) for name, own in request.payloads.items())
