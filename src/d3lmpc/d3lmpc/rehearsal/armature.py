"""The inertia of an arm's motors and gears, which a URDF file has no field for.

At a wrist it is often a hundred times that of the link. The description's torque then hardly moves
that joint, and its neighbours shake it.
"""

from collections.abc import Mapping

import numpy as np

from d3lmpc.rehearsal.settings import MODEL, VERDICT
from d3lmpc_core.identification.arx import fit_arx, has_rows_for, regressors
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask
from d3lmpc_core.robot.torque import InverseDynamics

# A measured speed is an average and may come late, so a torque shows over so many steps.
_LAGS = 3
_SWEEPS = 50
# The share of the steps, the slowest ones, in which a joint may be about to stick.
_SLOW = 0.8


def missing_armature(dynamics: InverseDynamics, recordings: Mapping[str, Recording]) -> list[float]:
    """The `robot.armature` with which a torque moves each joint as the log shows, to two digits.

    Empty if no joint is heavier than wrong masses could make it.
    """
    own = [recordings[name] for name in dynamics.group.members]
    # Saved data of several processes need not be of the same steps.
    if not all(np.array_equal(rows.steps, own[0].steps) for rows in own):
        return []
    positions, speeds = np.array([rows.measured[:, :2] for rows in own]).transpose(2, 1, 0)
    accelerations, steps = np.hstack([rows.inputs for rows in own]), own[0].steps
    known: Mask = np.isfinite(positions + speeds + accelerations).all(axis=1)
    rows = np.arange(_LAGS, len(steps))
    rows = rows[steps[rows] - steps[rows - _LAGS] == _LAGS]
    rows = rows[known[rows[:, None] - np.arange(_LAGS + 1)].all(axis=1)]
    if not has_rows_for(len(rows), unknowns := (_LAGS + 3) * len(own) + 1):
        return []
    mass = dynamics.description.dynamics(positions[rows].mean(axis=0), np.zeros(len(own)))[0]
    changes = np.diff(speeds, axis=0, prepend=np.nan) / dynamics.group.settings.period
    signals = accelerations @ mass, positions, speeds
    seen = _mobilities(changes[rows], rows, *signals)
    # Friction may have locked the other joints, so that alone is no sign of an armature.
    if not (heavy := MODEL.heavier_joint * np.diag(mass) * seen < 1).any():
        return []

    # A joint that sticks seems heavier than it is while it slides.
    for k, speed in enumerate(np.abs(speeds[rows - 1]).T):
        if has_rows_for(len(fast := rows[speed > np.quantile(speed, _SLOW)]), unknowns):
            seen[k] = np.fmax(seen[k], _mobilities(changes[fast], fast, *signals)[k])
    # The inertia with the other joints free is matched. With them locked, a wrong mass would count
    # as armature, and multiply the inertia in which two aligned joints turn against each other.
    # Only what heavy links cannot explain counts. Too much would make a loop swing once the arm
    # folds, since the links' inertia then shrinks and the armature does not.
    mass, added = MODEL.heavier_links * mass, np.zeros(len(own))
    for k in np.tile(np.flatnonzero(np.isfinite(seen)), _SWEEPS):
        added[k] = max(added[k] + 1 / seen[k] - 1 / np.linalg.inv(mass + np.diag(added))[k, k], 0)
    # A joint whose links hide its motor has a larger load, and so no smaller a motor.
    added = added.clip(added[heavy].min())
    return [float(f"{value:.2g}") for value in dynamics.description.armature + added]


def _mobilities(
    changes: Floats, rows: Ints, torques: Floats, positions: Floats, speeds: Floats
) -> Floats:
    """Each joint's acceleration for a unit of its own torque. NaN where the log does not tell."""
    count, scale = torques.shape[1], np.nanstd(torques, axis=0) + np.finfo(np.float64).tiny
    # Gravity and friction, viscous and dry.
    others = np.hstack([positions, speeds, np.sign(speeds)])
    terms = (torques / scale, range(1, _LAGS + 1)), (others, [1])
    fit = fit_arx(changes, rows, *terms)
    picks = np.zeros((len(fit.weights), count))
    picks[1 : 1 + _LAGS * count] = np.tile(np.eye(count), (_LAGS, 1))
    effects = (picks * fit.weights).sum(axis=0)
    errors = np.linalg.norm(np.linalg.pinv(regressors(rows, *terms)).T @ picks, axis=0)
    is_known = errors * np.sqrt(fit.variance) < VERDICT.doubt * effects
    return np.where(is_known, effects / scale, np.nan)
