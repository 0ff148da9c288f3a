"""Finds the steps by which a subsystem's inputs act late."""

import math
from collections.abc import Mapping

import numpy as np

from d3lmpc_core.identification.arx import has_rows_for, regressors
from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import triangular_factor
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import LONGEST_DEAD_TIME

# A short log, or one of short episodes, is searched only as far as it has rows for.
_REACHES = (LONGEST_DEAD_TIME, 25, 12, 6)


def dead_time_in(network: Network, name: str, recordings: Mapping[str, Recording]) -> int:
    """The most of the inputs' latest lags that an ARX fit can do without, or 0 if none is shown.

    One step counts as none: a force takes as long to move a position, and `history` covers it.
    """
    size, order = network.sizes[name], IDENTIFICATION.dead_time_order
    names = [name, *network.graph.predecessors(name)]
    for reach in _REACHES if size.inputs else ():
        lags = reach + order
        hankel = Hankel(network, names, recordings, lags + 1)
        unknowns = 1 + order * hankel.of_measured.size + lags * size.inputs
        if has_rows_for(hankel.windows, unknowns) and 2 * hankel.complete_windows > hankel.samples:
            break
    else:
        return 0
    rows, (measured, inputs) = hankel.rows(lags), np.hsplit(hankel.table, [hankel.of_measured.size])
    past = regressors(
        rows, (measured, range(1, order + 1)), (inputs[:, : size.inputs], range(lags, 0, -1))
    )
    factor = triangular_factor(np.hstack([past, measured[rows, : size.states]]))
    # Row d holds the squared errors of each state without the latest d lags.
    left = np.cumsum(factor[::-1, unknowns:] ** 2, axis=0)[::-1]
    left = left[unknowns - size.inputs * np.arange(lags + 1)]
    noise = np.maximum(left[0] / (len(rows) - unknowns), IDENTIFICATION.rounding**2)
    # What each lag explains beyond the earlier ones, in variances of the noise.
    gains = np.diff(left / noise, axis=0).sum(axis=1)
    chance = size.states * size.inputs * math.log(len(rows))
    least = max(2 * chance, IDENTIFICATION.dead_time_share * gains.sum())
    first = int(np.argmax(gains > least))
    return first if 1 < first <= reach and gains.sum() > lags * chance else 0


def dead_time_text(name: str, steps: int) -> str:
    return f"the inputs of {name} act {steps} steps late; set controller.dead_time to {steps}"
