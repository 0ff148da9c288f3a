"""Warnings about limits, couplings and needs, each given once for as long as its cause lasts."""

from collections.abc import Collection, Hashable, Mapping

from d3lmpc_core.messages import Notice
from d3lmpc_core.problem.group import Group

# A cause has ended after so many steps without it. Noise on a limit comes and goes sooner.
_QUIET_STEPS = 50


class WarningThrottle:
    """Call `next_step` once a step, and then the others with that step's causes."""

    def __init__(self, group: Group) -> None:
        self._group, self._step = group, 0
        self._last_seen: dict[Hashable, int] = {}

    def next_step(self) -> None:
        self._step += 1

    def unheld_limits(self, unheld: Mapping[str, str]) -> list[Notice]:
        """`unheld` names a limit for each member that has one that cannot be held."""
        notices = []
        for name, limit in unheld.items():
            if self._begins(name):
                text = f"{limit} cannot be held; applying the least violating input"
                if limit.startswith(("x_min", "x_max")):
                    text += ". With limits.x_soft, the limit would bend at a cost"
                notices.append(Notice(name, text))
        return notices

    def lapsed_couplings(self, lost: Collection[str]) -> list[Notice]:
        """Tell the members that share a coupling with one of the subsystems `lost`."""
        group, notices = self._group, []
        for other in group.network.ordered(lost):
            shared = [c for c in group.network.couplings_on([other]) if not c.is_shared_limit]
            for name in group.network.ordered(
                {i for coupling in shared for i in coupling.subsystems if i in group.index}
            ):
                if name not in lost and self._begins((name, other)):
                    sums = "; ".join(str(c) for c in shared if name in c.subsystems)
                    text = f"{other} is lost, so these couplings lapse until it is back: {sums}"
                    notices.append(Notice(name, text))
        return notices

    def unmet_needs(self, needs: Mapping[str, str]) -> list[Notice]:
        """`needs` names a subsystem that is lost for each member that needs one."""
        return [
            Notice(name, f"{other} is lost, so {name} falls back until it is back")
            for name, other in needs.items()
            if self._begins((name, "needs"))
        ]

    def _begins(self, cause: Hashable) -> bool:
        last = self._last_seen.get(cause)
        self._last_seen[cause] = self._step
        return last is None or self._step - last > _QUIET_STEPS
