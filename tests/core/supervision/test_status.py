"""The precedence of statuses, as the manual gives it."""

import numpy as np

from d3lmpc_core.messages import Status
from d3lmpc_core.supervision.status import status_of


def test_each_status_gives_way_to_the_graver_ones():
    names = ["TRUNCATED", "DEGRADED", "EXCITING", "INFEASIBLE", "MISMATCH", "SAFE"]
    applies = {Status[name]: np.arange(7) > k for k, name in enumerate(names)}
    for given in (applies, dict(reversed(applies.items()))):
        assert [Status(own).name for own in status_of(7, given)] == ["OPTIMAL", *names]
