"""The shares of learning that a group has sent and heard."""

from collections import defaultdict

from d3lmpc_core.messages import Notice, Output, Payload, Share
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.checksums import checksum_of, verified
from d3lmpc_core.runtime.exchange.liveness import Liveness

# A topic keeps its last 64 shares for those who start later. All stages must stay among them.
_SHARES_BEFORE_REPEAT = 32


class ShareCache:
    """Keeps each subsystem's latest share of each stage. A repeated one changes nothing.

    Unless it `keeps` them for the next time that the group learns, it frees those of past stages.
    """

    def __init__(self, group: Group, liveness: Liveness, keeps: bool = False) -> None:
        self._group, self._keeps, self.absent = group, keeps, liveness.no_share
        self.payloads: dict[int, dict[str, Payload]] = defaultdict(dict)
        self.checksums: dict[int, dict[str, float]] = defaultdict(dict)
        # Rises with every change.
        self.version = 0
        self._own: dict[str, dict[int, Share]] = defaultdict(dict)
        self._sent = dict.fromkeys(group.members, 0)
        self._refused: set[str] = set()

    def receive(self, share: Share, outbox: list[Output]) -> None:
        if share.sender not in self._group.remote_heard:
            return
        if (payload := verified(share, self._group)) is not None:
            self._keep(share, payload)
        elif share.sender not in self._refused:
            self._refused.add(share.sender)
            text = (
                f"ignoring a share of {share.sender}: it is damaged, or comes from a "
                "controller with other settings or of another release"
            )
            outbox.append(Notice(self._group.members[0], text))

    def send(self, share: Share, payload: Payload, outbox: list[Output]) -> None:
        """`share` is a member's `payload` with its checksum. It goes out only if it is news."""
        if self._keep(share, payload):
            self._own[share.sender][share.stage] = share
            self._sent[share.sender] += 1
            outbox.append(share)
            if self._sent[share.sender] > _SHARES_BEFORE_REPEAT:
                self.repeat(share.sender, outbox)

    def repeat(self, name: str, outbox: list[Output]) -> None:
        outbox.extend(self._own[name].values())
        self._sent[name] = 0

    def forget(self, stage: int) -> None:
        if not self._keeps:
            self.payloads.pop(stage, None)
            self._own.clear()

    def _keep(self, share: Share, payload: Payload) -> bool:
        if self.checksums[share.stage].get(share.sender) == checksum_of(share):
            return False
        self.checksums[share.stage][share.sender] = checksum_of(share)
        self.payloads[share.stage][share.sender] = payload
        self.absent.discard(share.sender)
        self.version += 1
        return True
