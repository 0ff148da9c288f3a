"""The set of subsystems that one controller object computes for."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.numerics.kernels import Largest
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings


class Group:
    """The members, their own objectives, and who they talk to.

    Every update is written once, over stacked members. A group of one is a single node, and a
    larger group hands its members' messages over in memory.
    """

    def __init__(
        self, network: Network, objectives: Mapping[str, Objective], settings: Settings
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

    def stacked(self, key: str) -> Floats:
        """One vector of the members' objectives, such as `u_max`."""
        return stack(getattr(self.objectives[name], key) for name in self.members)
