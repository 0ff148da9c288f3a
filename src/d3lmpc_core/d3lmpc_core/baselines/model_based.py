"""DLMPC, the paper's baseline: Algorithm 1 with its columns from the model."""

import logging

import numpy as np
import scipy.sparse

from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Commands, Notice, Output
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost_roots import cost_roots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network
from d3lmpc_core.runtime.exchange.handshake import Handshake
from d3lmpc_core.runtime.exchange.liveness import Liveness
from d3lmpc_core.runtime.exchange.share_cache import ShareCache
from d3lmpc_core.runtime.inbox import Sample
from d3lmpc_core.runtime.learning.protocol import GroupModel
from d3lmpc_core.runtime.output_stage import OutputStage
from d3lmpc_core.runtime.planner import Planner
from d3lmpc_core.solvers.paper.behaviour import Behaviour
from d3lmpc_core.solvers.paper.iteration import prepare_from

_log = logging.getLogger("d3lmpc")


def _require_sparse(network: Network, a: scipy.sparse.csr_array, b: scipy.sparse.csr_array) -> None:
    """Columns from patches of a model with further couplings would contradict each other."""
    states, inputs = network.layout("states").owner, network.layout("inputs").owner
    for kind, matrix, causes in (("state", a, states), ("input", b, inputs)):
        rows, columns = matrix.nonzero()
        for j, i in np.unique([causes[columns], states[rows]], axis=1).T:
            source, target = network.names[j], network.names[i]
            if i != j and not (kind == "state" and network.graph.has_edge(source, target)):
                raise InputError(
                    f"the {kind} of {source} drives {target} beyond the graph, which the solver "
                    "model_based does not support; use the solver fast or centralized_model"
                )


class ModelBased:
    """DLMPC for x+ = Ax + Bu over a whole network. Each subsystem reads only its patch's blocks."""

    def __init__(self, group: Group, a: scipy.sparse.csr_array, b: scipy.sparse.csr_array) -> None:
        network, settings = group.network, group.settings
        _require_sparse(network, a, b)

        def behaviour(name: str) -> Behaviour:
            patch = network.patch(name, settings.locality)
            return Behaviour.of_model(network, patch, a, b, settings.horizon)

        preparation = prepare_from(group, behaviour, cost_roots(group.objectives))
        handshake = Handshake(group, preparation, ShareCache(group, Liveness()))
        while handshake.result is None:
            handshake.advance([])
        x, u = np.zeros(a.shape[0]), np.zeros(b.shape[1])
        self._outbox: list[Output] = []
        follows_load = np.zeros(len(group.members), dtype=np.bool_)
        model = GroupModel(handshake.result, (x, u), x, follows_load, one_step={}, datasets={})
        output = OutputStage(group, self._outbox)
        self.applied = output.applied
        self._planner = Planner(group, model, output, Liveness(), self._outbox)
        self._everyone = np.ones(len(group.members), dtype=np.bool_)
        self._next_step = 0

    def step(self, x: Floats, step: int | None = None) -> Commands:
        step = self._next_step if step is None else step
        self._next_step = step + 1
        self._planner.begin(Sample(step, 0.0, x, set(), self._everyone), self._everyone, 0.0, 0.0)
        while not self._planner.advance(0.0):
            pass
        commands = self._planner.finish(0.0)
        for output in self._outbox:
            if isinstance(output, Notice):
                _log.warning("%s: %s", *output)
        self._outbox.clear()
        return commands
