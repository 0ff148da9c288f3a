"""Which status a command has where several apply."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Ints, Mask

# The first that applies is the status, and with none it is OPTIMAL.
PRECEDENCE = (
    Status.SAFE,  # The safe input, for want of a reading, a plan or activation.
    Status.MISMATCH,  # A monitor's alarm is in force, or the fallback is.
    Status.INFEASIBLE,  # The plan breaks a limit that cannot be held.
    Status.EXCITING,  # The input has dither on it.
    Status.DEGRADED,  # An earlier plan, or one that a partner had no part in.
    Status.TRUNCATED,  # The iteration was stopped before it converged.
)


def status_of(members: int, applies: Mapping[Status, Mask]) -> Ints:
    status = np.zeros(members, np.int64)
    for candidate in sorted(applies, key=PRECEDENCE.index, reverse=True) if applies else ():
        status[applies[candidate]] = candidate
    return status
