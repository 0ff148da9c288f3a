"""An arm under torque that differs from its description, and computed torque to compare with."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.robot.model_file import ModelFile

PERIOD, MOVE, MOST_RIPPLE = 0.01, 1.2, 3.0
# The move begins, is half done and ends at these steps of a run.
_START, _HALF_WAY, _END, _STEPS = 20, 120, 220, 400
_SUBSTEPS, _SPEED_SUBSTEPS, _COUNT = 10, 4, 2 * np.pi / 2**17
# For a URDF file, which gives neither: each motor's inertia, and a pose with bent joints.
_ARMATURE, _POSE = 0.1, [0.0, -1.2, 1.2, -1.2, -1.2, 0.0]

# From a reading and the path's rows from the next step on, to the torques of the next step.
Law = Callable[[Floats, Floats], Floats]


class Score(NamedTuple):
    """Root mean squares: of the error in mrad, and of the last 0.5 s of the torques' changes in
    percent of their limits."""

    error: float
    ripple: float


class TorqueArm:
    """Each link's mass is up to 30% off, and dry friction takes 1.5% of each joint's torque.

    Angles come from 17-bit encoders, speeds from their change in 4 ms, and torques act a step late.
    """

    def __init__(self, path: Path, seed: int) -> None:
        file, self._random = ModelFile(path, "arm"), np.random.default_rng(seed)
        joints, self._mujoco = file.numbers(None), file.mujoco
        file.drive_by_torque(joints)
        self.most = np.array([file.torque_range(joint)[1] for joint in joints])
        self._ideal = ideal = file.model
        low, high = np.array([file.position_range(joint) for joint in joints]).T.clip(-9, 9)
        self.home = file.home.copy()
        if path.suffix == ".urdf":
            ideal.dof_armature[:] = _ARMATURE
            self.home = np.resize(_POSE, len(joints)).clip(low + 0.2, high - 0.2)
        turns = np.resize([MOVE, -MOVE], len(joints))
        fits = (low < self.home + turns) & (self.home + turns < high)
        self._move = np.where(fits, turns, -turns)

        self._model = model = ideal.__copy__()
        factors = self._random.uniform(0.7, 1.3, model.nbody)
        model.body_mass[:] *= factors
        model.body_inertia[:] *= factors[:, None]
        model.dof_frictionloss[:] = 0.015 * self.most
        # Some files put a servo's whole damping into the joint.
        model.dof_damping[:] = np.minimum(model.dof_damping, self.most / 30)
        model.opt.timestep = PERIOD / _SUBSTEPS
        self._scratch = self._mujoco.MjData(ideal)
        self.holding = self._dynamics(model, self.home, 0 * self.home)[1]

    @property
    def path(self) -> Floats:
        """A row of positions and speeds for each step, of a move with the least jerk."""
        phase = ((np.arange(_STEPS + 60) - _START) / (_END - _START)).clip(0, 1)
        shape = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])
        speeds = np.outer(shape.deriv()(phase), self._move) / ((_END - _START) * PERIOD)
        positions = self.home + np.outer(shape(phase), self._move)
        return np.dstack([positions, speeds]).reshape(len(phase), -1)

    def log(self, dither: float, rows: int = 1500) -> tuple[Floats, Floats]:
        """Readings and torques near home, under a soft law and a `dither` of the accelerations."""
        gentle, home = self.computed_torque(15.0, 1.6, 0.0), np.tile(self.path[0], (2, 1))
        mass = self._dynamics(self._ideal, self.home, 0 * self.home)[0]

        def law(x: Floats, _: Floats) -> Floats:
            return gentle(x, home) + mass @ self._random.uniform(-dither, dither, len(mass))

        return self._run(law, np.tile(home[0], (rows + 1, 1)), rows, 0.0)[:2]

    def score(self, law: Law, payload: float) -> Score:
        """The last link takes up the `payload`, in kg, half way."""
        path = self.path
        _, torques, positions = self._run(law, path, _STEPS, payload)
        errors, changes = (
            positions - path[:_STEPS, 0::2],
            np.diff(torques[-50:] / self.most, axis=0),
        )
        return Score(1e3 * np.sqrt(np.mean(errors**2)), 100 * np.sqrt(np.mean(changes**2)))

    def computed_torque(self, bandwidth: float, damping: float, integral: float) -> Law:
        """With the path's acceleration, the Coriolis terms, and the pose at which the torque acts.

        It is given the true armature, and starts from the torques that hold the true arm.
        """
        still = self._dynamics(self._ideal, self.home, 0 * self.home)[1]
        load, total = self.holding - still, 0 * self.home

        def law(x: Floats, ahead: Floats) -> Floats:
            change = ahead[1] - ahead[0]
            position, speed = (ahead[0] - change - x).reshape(-1, 2).T
            total[:] += PERIOD * position
            feedback = damping * speed + bandwidth * (position + integral * bandwidth * total)
            mass, bias = self._dynamics(self._ideal, x[0::2] + 1.5 * PERIOD * x[1::2], x[1::2])
            return mass @ (change[1::2] / PERIOD + bandwidth * feedback) + bias + load

        return law

    def best_computed_torque(self, payload: float) -> Score:
        """Its three gains are searched on this very run: on a grid, and then by Nelder and Mead."""

        def penalised(logarithms: Floats) -> float:
            score = self.score(self.computed_torque(*np.exp(logarithms)), payload)
            return score.error + 1e3 * (score.ripple >= MOST_RIPPLE)

        grid = np.log(list(itertools.product([25, 35, 45], [1.2, 1.7], [0.15, 0.6])))
        start = min(grid, key=penalised)
        simplex = start + np.vstack([np.zeros(3), np.diag([0.1, 0.15, 0.3])])
        options = {"maxfev": 80, "initial_simplex": simplex}
        found = minimize(penalised, start, method="Nelder-Mead", options=options)
        return self.score(self.computed_torque(*np.exp(found.x)), payload)

    def _dynamics(self, model, positions: Floats, speeds: Floats) -> tuple[Floats, Floats]:
        data, mass = self._scratch, np.zeros((model.nv, model.nv))
        data.qpos[:], data.qvel[:] = positions, speeds
        self._mujoco.mj_forward(model, data)
        self._mujoco.mj_fullM(model, data, mass)
        return mass, data.qfrc_bias.copy()

    def _run(self, law: Law, path: Floats, steps: int, payload: float) -> tuple[Floats, ...]:
        """The readings, the torques from each on, and the true positions."""
        model, rows = self._model.__copy__(), []
        data = self._mujoco.MjData(model)
        data.qpos[:], torques = self.home, self.holding
        x = np.column_stack([self.home, 0 * self.home]).ravel()
        for step in range(steps):
            model.body_mass[-1] += payload * (step == _HALF_WAY)
            rows.append((x, torques, data.qpos.copy()))
            data.ctrl[:] = torques
            torques = law(x, path[step + 1 : step + 51]).clip(-self.most, self.most)
            self._mujoco.mj_step(model, data, _SUBSTEPS - _SPEED_SUBSTEPS)
            before = np.round(data.qpos / _COUNT)
            self._mujoco.mj_step(model, data, _SPEED_SUBSTEPS)
            counts = np.round(data.qpos / _COUNT)
            speeds = (counts - before) / (_SPEED_SUBSTEPS * model.opt.timestep)
            x = _COUNT * np.column_stack([counts, speeds]).ravel()
        return tuple(map(np.array, zip(*rows, strict=True)))
