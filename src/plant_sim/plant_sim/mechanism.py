"""A mechanism from an MJCF file, simulated by MuJoCo, with a subsystem per actuated joint."""

import copy
import math
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError, RunError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from plant_sim.plant import SimulatedPlant, tree_network


class Mechanism(SimulatedPlant):
    """A subsystem's states are its joint's position and speed, and its inputs the joint's controls.

    Positions and controls count from the file's first keyframe, or else from its reference pose
    and zero. Each joint is linked to the nearest actuated one on its way to the base.
    """

    def __init__(self, file: Path, period: float) -> None:
        mujoco = _mujoco()
        if not file.is_file():
            raise InputError(f"plant.file: there is no file {file}")
        try:
            model = mujoco.MjModel.from_xml_path(str(file))
        except ValueError as error:
            raise InputError(f"{file}: {' '.join(str(error).split())}") from None
        actuators = _actuators_by_joint(model, file)
        self._joints = sorted(actuators)
        self._actuators = [actuator for joint in self._joints for actuator in actuators[joint]]
        self._substeps = math.ceil(period / model.opt.timestep - 1e-9)
        model.opt.timestep = period / self._substeps
        self._model = model
        sizes = [Size(2, len(actuators[joint])) for joint in self._joints]
        self.network = tree_network(sizes, _links(model, self._joints))
        self.x0 = np.zeros(2 * len(sizes))

    def motion(self) -> "_Motion":
        return _Motion(copy.copy(self._model), self._joints, self._actuators, self._substeps)


class _Motion:
    def __init__(self, model: Any, joints: list[int], actuators: list[int], substeps: int) -> None:
        self._mujoco = _mujoco()
        self._model, self._data = model, self._mujoco.MjData(model)
        self._positions, self._speeds = model.jnt_qposadr[joints], model.jnt_dofadr[joints]
        self._actuators, self._substeps = actuators, substeps
        self._pose = (model.key_qpos[0] if model.nkey else model.qpos0)[self._positions]
        self._controls = model.key_ctrl[0][actuators] if model.nkey else np.zeros(len(actuators))

    def start(self, state: Floats) -> None:
        # A model without keyframes is reset to its reference pose.
        self._mujoco.mj_resetDataKeyframe(self._model, self._data, 0)
        self._data.qpos[self._positions] = self._pose + state[0::2]
        self._data.qvel[self._speeds] = state[1::2]

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        data, warnings = self._data, list[str]()
        data.ctrl[self._actuators] = self._controls + u - load
        # Left to itself, MuJoCo would write a log file, reset the mechanism and carry on.
        handler = self._mujoco.get_mju_user_warning()
        self._mujoco.set_mju_user_warning(warnings.append)
        try:
            self._mujoco.mj_step(self._model, data, self._substeps)
        finally:
            self._mujoco.set_mju_user_warning(handler)
        if warnings:
            raise RunError(f"MuJoCo cannot go on: {warnings[0]}")
        positions = data.qpos[self._positions] - self._pose
        return np.column_stack([positions, data.qvel[self._speeds]]).ravel()


def _mujoco() -> Any:
    try:
        import mujoco
    except ImportError:
        raise InputError('plant.kind: mujoco needs MuJoCo: pip install "d3lmpc[mujoco]"') from None
    return mujoco


def _actuators_by_joint(model: Any, file: Path) -> dict[int, list[int]]:
    mujoco = _mujoco()
    on_joints = int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)
    scalar = int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE)
    actuators: dict[int, list[int]] = {}
    for actuator in range(model.nu):
        joint = int(model.actuator_trnid[actuator, 0])
        if model.actuator_trntype[actuator] in on_joints and model.jnt_type[joint] in scalar:
            actuators.setdefault(joint, []).append(actuator)
    if not actuators:
        raise InputError(f"{file} has no actuator on a hinge or slide joint")
    return actuators


def _links(model: Any, joints: list[int]) -> list[tuple[int, int]]:
    number = {int(model.jnt_dofadr[joint]): k for k, joint in enumerate(joints)}
    links = []
    for freedom, k in number.items():
        parent = int(model.dof_parentid[freedom])
        while parent >= 0 and parent not in number:
            parent = int(model.dof_parentid[parent])
        if parent >= 0:
            links.append((number[parent], k))
    return links
