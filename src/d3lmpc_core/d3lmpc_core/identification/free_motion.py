"""Two motions that any joint commanded in acceleration can make, and no log near one pose shows.

A predictor that is fitted to such a log alone has a stiffness that is mostly chance, and its steps
disagree on how far a speed carries. Plans then lag in proportion to the speed. So these motions are
fitted too. They are windows of a Hankel matrix of joints, indexed [motion, time, signal].
"""

from collections.abc import Callable

import numpy as np

from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.settings import Settings


def standing(hankel: Hankel, settings: Settings) -> Floats:
    """Each joint rests in another pose. What gravity the description misses there is a load."""
    positions = hankel.of_measured.starts
    motions = np.zeros((len(positions), settings.depth, len(hankel.std)))
    motions[np.arange(len(positions)), :, positions] = IDENTIFICATION.free_motion
    return motions


def cruising(
    hankel: Hankel, settings: Settings, count: int, next_states: Callable[[Floats], Floats]
) -> Floats:
    """Each of the first `count` joints keeps a speed, under the inputs that make up for its drag.

    `next_states` gives their positions and speeds one step on, with a column for each motion.
    """
    positions, each = hankel.of_measured.starts[:count], np.arange(count)
    seconds = settings.period * (np.arange(settings.depth) - settings.history)
    motions, pushes = np.zeros((2, count, settings.depth, len(hankel.std)))
    motions[each, :, positions + 1] = pushes[each, :, hankel.of_measured.size + each] = 1.0
    motions[each, :, positions] = np.outer(
        hankel.std[positions + 1] / hankel.std[positions], seconds
    )
    drag = np.eye(count) - next_states(motions)[1::2]
    inputs = np.linalg.lstsq(next_states(pushes)[1::2], drag, rcond=None)[0]
    return IDENTIFICATION.free_motion * (motions + np.tensordot(inputs.T, pushes, 1))
