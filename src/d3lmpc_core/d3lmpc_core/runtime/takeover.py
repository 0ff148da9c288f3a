"""Takes a running plant over: joints in their first pose, and devices at the input they hold."""

from collections.abc import Iterator

import numpy as np

from d3lmpc_core.messages import Commands, Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.pose import pose_states, standing_inputs, started
from d3lmpc_core.runtime.inbox import Sample


class Takeover:
    """True while a member with such joints has not been read."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._held: dict[str, Floats] = {}
        self._unread = [
            name for name, own in group.objectives.items() if len(pose_states(own, group.settings))
        ]

    def __bool__(self) -> bool:
        return bool(self._unread)

    def hear(self, name: str, u: Floats) -> None:
        """The plant holds this input of a member until there is a plan."""
        own = self._group.objectives[name]
        if np.isfinite(u).all():
            self._held[name] = u.clip(own.u_min, own.u_max)

    def held_inputs(self, last: Commands | None) -> list[tuple[str, Floats]]:
        """Those heard since the last call, of members whose `last` command was no plan's."""
        if not self._held:
            return []
        held, self._held, index = self._held, {}, self._group.index
        return [(i, u) for i, u in held.items() if not last or last.status[index[i]] == Status.SAFE]

    def take(self, sample: Sample, applied: Floats | None) -> Iterator[tuple[str, Floats, Floats]]:
        """Settles the objective of each member that is read for the first time, and gives its
        name, its reading and its input in force. The plant may have reported that as `applied`."""
        group = self._group
        for name in [name for name in self._unread if sample.usable[group.index[name]]]:
            self._unread.remove(name)
            objective, x = group.objectives[name], sample.x[group.of_measured[name]]
            u = standing_inputs(objective, x)
            if applied is not None and not np.isnan(own := applied[group.of_inputs[name]]).any():
                u = own.copy()
            group.set_objective(name, started(objective, group.settings, x, u, sample.step))
            yield name, x, u
