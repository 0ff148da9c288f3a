"""One subsystem's localized responses: the basis from which every plan is built.

A subsystem's part of a trajectory is its states x(1..H), then its inputs u(0..H-1), each stacked
by time, where time counts from the first input that is still free.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.errors import DataError, NotLocalizableError
from d3lmpc_core.identification.predictor import Predictor
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.fast.patch import Patch
from d3lmpc_core.solvers.fast.tail import Tail
from d3lmpc_core.solvers.fast.tuning import RESPONSES

_LEAST_LEAK, _NO_LEAK = 1e-12, 1e-6


@dataclass(frozen=True, eq=False)
class Responses:
    """For each subsystem of the patch, its part of the owner's responses, one per column.

    The forced responses answer each entry of the owner's extended state, then a constant drift of
    each, then each entry of its forecast. The free ones follow: they answer each of the owner's
    inputs at each time, and have unit cost.
    """

    parts: dict[str, Floats]
    # The states x(0), of those subsystems whose couplings need them.
    start: dict[str, Floats]
    tail: Tail | None
    # For each subsystem of the patch, the squared standard errors of its states [time, state],
    # summed over the free responses. Empty for exact data.
    variances: dict[str, Floats]
    # The largest state at locality + 1 hops that inputs cannot prevent, as a share of the
    # response's largest signal.
    leak: float
    # The part of the leak that noise does not explain.
    proven_leak: float
    # For each of the owner's inputs, the standard error of its effect as a share of that effect.
    effect_errors: Floats


def localized_responses(
    network: Network,
    name: str,
    predictor: Predictor,
    costs: Mapping[str, CostRoots],
    settings: Settings,
) -> Responses:
    """The least-cost responses whose states stay within `locality` hops of `name`.

    Where they cannot, or only by a fight, they reach one hop further and are cut off there.
    """
    patch = Patch(network, name, predictor, costs, settings)
    # Insisting on less leak than the data can tell from noise would chase that noise. Nor does it
    # pay to fight a leak that stays: that takes huge inputs, which magnify it. So try twice.
    aim = max(predictor.noise / np.sqrt(predictor.windows), _LEAST_LEAK)
    confined = patch.respond(aim)
    if 10 * aim <= confined.proven_leak <= RESPONSES.small_leak:
        confined = patch.respond(confined.proven_leak)
    exact = predictor.is_exact
    if confined.proven_leak > (RESPONSES.gross_exact_leak if exact else RESPONSES.gross_leak):
        raise NotLocalizableError(name, settings.locality, confined.leak)

    chosen = confined
    if confined.leak > _NO_LEAK:
        try:
            loose, free = patch.respond(None), patch.free
        except DataError:
            # The data do not show what happens once the border moves.
            if confined.proven_leak > RESPONSES.small_leak:
                raise NotLocalizableError(name, settings.locality, confined.leak) from None
        else:
            effort = (confined.size[free] / loose.size[free]).max(initial=0.0)
            if confined.proven_leak > RESPONSES.small_leak or effort > RESPONSES.most_effort:
                chosen = loose
    patch.require_some_effect(chosen)
    parts = *patch.parts(chosen), patch.variances(chosen)
    return Responses(*parts, confined.leak, confined.proven_leak, chosen.effect_errors)
