"""The set of subsystems that one controller object computes for."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.numerics.kernels import Largest
from d3lmpc_core.problem.capabilities import require_feature
from d3lmpc_core.problem.fault_policy import FaultPolicy
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.reference import with_reference
from d3lmpc_core.problem.settings import Settings


class Group:
    """The members, their own objectives, and who they talk to.

    Every update is written once, over stacked members. A group of one is a single node, and a
    larger group hands its members' messages over in memory.
    """

    def __init__(
        self,
        network: Network,
        objectives: Mapping[str, Objective],
        settings: Settings,
        policies: Mapping[str, FaultPolicy] | None = None,
    ) -> None:
        self.network, self.settings = network, settings
        self.members = network.ordered(objectives)
        self.objectives = dict(objectives)
        self.index = {name: index for index, name in enumerate(self.members)}
        self.of_measured = network.layout("measured", self.members)
        self.of_states = network.layout("states", self.members)
        self.of_inputs = network.layout("inputs", self.members)
        self.states_in_measured = np.concatenate(
            [self.of_measured.indices(i)[: network.sizes[i].states] for i in self.members]
        )

        # Whether a member has ever had a reference over time.
        self.previewing = any(len(own.reference) for own in objectives.values())
        for feature, used in (
            ("reference", self.previewing),
            ("couplings", network.couplings),
            ("limits.x_soft", any(np.isfinite(own.x_soft).any() for own in objectives.values())),
        ):
            if used:
                require_feature(feature, settings)

        self.policies = {
            name: policies[name] if policies else FaultPolicy.of(name, network.sizes[name])
            for name in self.members
        }
        # For each measured signal, whether it wraps at ±π.
        self.angles = np.zeros(self.of_measured.size, dtype=np.bool_)
        self.angles[self.states_in_measured] = np.concatenate(
            [own.angles for own in self.policies.values()]
        )

        locality = settings.locality
        self.partners = {name: network.partners(name, locality) for name in self.members}
        self.remote_partners = self._remote({j for js in self.partners.values() for j in js})
        self.remote_heard = self._remote(
            {j for i in self.members for j in network.heard(i, locality)}
        )
        # Members come first, so that their entries are a prefix of every stacked vector.
        self.iterating = self.members + self.remote_partners
        place = {name: index for index, name in enumerate(self.iterating)}
        # For each member, the largest around it of values in the order of `iterating`.
        self.largest_among_partners = Largest(
            [[place[j] for j in js] for js in self.partners.values()]
        )

    def _remote(self, names: set[str]) -> list[str]:
        return self.network.ordered(names - self.index.keys())

    def follow(self, name: str, step: int, values: Floats, present: int) -> None:
        """Give a member set-points for the steps from `step` on. See `with_reference`."""
        require_feature("reference", self.settings)
        self.objectives[name] = with_reference(name, self.objectives[name], step, values, present)
        self.previewing = True

    def setpoints(self, step: int, count: int) -> Floats:
        """The members' stacked set-points, with a row for each of `count` steps from `step` on."""
        steps = np.arange(count, dtype=np.float64) + step
        return np.hstack([self.objectives[name].setpoints(steps) for name in self.members])

    def first_inputs(self) -> Floats:
        """The inputs in force when control begins: `u_start` where it is given, else `u_safe`."""
        own = (self.objectives[name] for name in self.members)
        return stack(o.u_start if len(o.u_start) else o.u_safe for o in own)

    def deviation(self, states: Floats, setpoints: Floats) -> Floats:
        """How far the states are from their set-points, with angles the short way round."""
        difference = states - setpoints
        wrapped = (difference + np.pi) % (2 * np.pi) - np.pi
        return np.where(self.angles[self.states_in_measured], wrapped, difference)

    def costly_states(self) -> Mask:
        """Those that have a weight, and so a set-point that counts."""
        own = (self.objectives[name] for name in self.members)
        return stack(np.diag(o.q + o.q_terminal) for o in own) > 0

    def stacked(self, key: str) -> Floats:
        """One vector of the members' objectives, such as `u_max`."""
        return stack(getattr(self.objectives[name], key) for name in self.members)
