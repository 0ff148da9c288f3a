"""How the iterates of a process's members reach their partners elsewhere."""

import time
from collections.abc import Callable, Mapping, Sequence

from d3lmpc_msgs import msg

from d3lmpc_core.messages import Iterate
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.controller.node import ControllerNode


class Iterates:
    """A message costs far more than its numbers, so two processes of a launch send each other one
    a round. A member's own topic serves its other partners, and whoever else subscribes."""

    def __init__(
        self,
        nodes: Mapping[str, ControllerNode],
        rig: str,
        controller: Controller,
        nearby: Sequence[Sequence[str]],
        heard: Callable[[], None],
    ) -> None:
        """`nearby` lists the partners in each other process. `heard` follows each message."""
        self._nodes, self._controller, self._heard = nodes, controller, heard
        self._bundles: list[_Bundle] = []
        self.bundled: set[str] = set()
        group = controller.group
        for others in nearby:
            # Partnership is mutual, so the other process finds the same pairs.
            pairs = [(i, j) for i in group.members for j in group.partners[i] if j in others]
            if len(pairs) > 1:
                here, there = min(pairs, key=sorted)
                outgoing = topic(rig, here, f"iterates_to_{there}")
                incoming = topic(rig, there, f"iterates_to_{here}")
                self._bundles.append(_Bundle(nodes[here], outgoing, {i for i, _ in pairs}))
                nodes[here].create_subscription(
                    msg.Iterates, incoming, self._hear, wire.BEST_EFFORT
                )
                self.bundled.update(others)
        apart = set(group.remote_partners) - self.bundled
        self._needed = {name for name in group.members if apart.intersection(group.partners[name])}
        self._speakers = self._needed

    def also_speak_for(self, members: set[str]) -> None:
        """Publish on the own topics of these members, though no partner may need that."""
        self._speakers = self._needed | members
        if self._controller.planner is not None:
            self._controller.planner.rounds.also_speak_for(members)

    def send(self, iterates: Sequence[Iterate]) -> None:
        for bundle in self._bundles:
            bundle.send(iterates)
        for iterate in iterates:
            if iterate.sender in self._speakers:
                self._nodes[iterate.sender].send_iterate(iterate)

    def _hear(self, message: msg.Iterates) -> None:
        now = time.monotonic()
        for iterate in map(wire.from_iterate, message.senders, message.iterates):
            self._controller.receive(iterate, now)
        self._heard()


class _Bundle:
    def __init__(self, node: ControllerNode, name: str, members: set[str]) -> None:
        self._publisher = node.create_publisher(msg.Iterates, name, wire.BEST_EFFORT)
        self._message, self._parts = msg.Iterates(), {name: msg.Iterate() for name in members}

    def send(self, iterates: Sequence[Iterate]) -> None:
        """Of several from one member, the last supersedes the others."""
        parts, message = self._parts, self._message
        if newest := {own.sender: own for own in iterates if own.sender in parts}:
            message.senders = list(newest)
            message.iterates = [wire.fill_iterate(parts[i], own) for i, own in newest.items()]
            self._publisher.publish(message)
