"""A mechanism from an MJCF or URDF file, in MuJoCo, with a subsystem per actuated joint."""

import copy
import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from d3lmpc_core.errors import RunError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from d3lmpc_core.robot.model_file import ModelFile, caught_warnings
from plant_sim.linkage import coupled_joints, is_ancestor
from plant_sim.plant import SimulatedPlant, tree_network


class Mechanism(SimulatedPlant):
    """A subsystem's states are its joint's position and speed, and its inputs the joint's controls.

    Positions count from `home`, and controls from `rest`: those of the keyframe, or where it gives
    none, those with which the `servos` rest in that pose.
    """

    def __init__(
        self,
        path: Path,
        period: float,
        by_torque: bool = False,
        names: Sequence[str] | None = None,
        key: str = "plant.file",
    ) -> None:
        """`by_torque` puts motors in place of the file's actuators. `names` picks and orders the
        joints, and `key` is the scenario key of the file."""
        file = ModelFile(path, key)
        joints = file.numbers(names, key)
        if by_torque:
            file.drive_by_torque(joints)
        _warn_of_unused(file)
        model, actuators = file.model, file.actuators
        first, count = model.actuator_ctrladr, model.actuator_ctrlnum
        controls = [
            [first[k] + i for k in actuators.get(joint, ()) for i in range(count[k])]
            for joint in joints
        ]
        self.model, self.controls = model, np.concatenate(controls).astype(np.int64)
        self.substeps = math.ceil(period / model.opt.timestep - 1e-9)
        model.opt.timestep = period / self.substeps
        self.names = [file.name(joint) for joint in joints]
        self.places, self.freedoms = model.jnt_qposadr[joints], model.jnt_dofadr[joints]
        self.home: Floats = file.home[self.places]
        at_pose = _servo_controls(file)
        self.all_at_rest = model.key_ctrl[0] if file.has_rest_controls else np.nan_to_num(at_pose)
        self.servos = ~np.isnan(at_pose[self.controls])
        self.rest: Floats = self.all_at_rest[self.controls]
        ranges = np.array([file.control_range(control) for control in self.controls])
        self.input_limits = ranges.T - self.rest
        sizes = [Size(2, len(own)) for own in controls]
        links = coupled_joints(file, joints)
        self.network = tree_network(sizes, links)
        # Those that are not of the kinematic tree.
        self.cross_links = [(j, i) for j, i in links if not is_ancestor(file, joints[j], joints[i])]
        self.x0 = np.zeros(2 * len(sizes))

    def motion(self) -> "_Motion":
        return _Motion(self)


class _Motion:
    def __init__(self, mechanism: Mechanism) -> None:
        import mujoco

        self._mujoco, self._mechanism = mujoco, mechanism
        self._model = copy.copy(mechanism.model)
        self._data = mujoco.MjData(self._model)

    def start(self, state: Floats) -> None:
        own, data = self._mechanism, self._data
        # A model without keyframes is reset to its reference pose.
        self._mujoco.mj_resetDataKeyframe(self._model, data, 0)
        data.ctrl[:] = own.all_at_rest
        data.qpos[own.places], data.qvel[own.freedoms] = own.home + state[0::2], state[1::2]

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        own, data = self._mechanism, self._data
        data.ctrl[own.controls] = own.rest + u - load
        # After a warning, MuJoCo resets the mechanism and carries on.
        with caught_warnings(self._mujoco) as warnings:
            self._mujoco.mj_step(self._model, data, own.substeps)
        if warnings:
            raise RunError(f"MuJoCo cannot go on: {warnings[0]}")
        return np.column_stack([data.qpos[own.places] - own.home, data.qvel[own.freedoms]]).ravel()


def _servo_controls(file: ModelFile) -> Floats:
    """Those that set each position servo to the home pose. NaN for any other control."""
    mujoco, model = file.mujoco, file.model
    data, controls = mujoco.MjData(model), np.full(model.nu, np.nan)
    data.qpos[:] = file.home
    with caught_warnings(mujoco):
        mujoco.mj_fwdPosition(model, data)
    for k in range(model.nactuator):
        gain, (offset, stiffness) = model.actuator_gainprm[k, 0], model.actuator_biasprm[k, :2]
        length = data.actuator_length[model.actuator_outadr[k]]
        if model.actuator_biastype[k] != int(mujoco.mjtBias.mjBIAS_AFFINE) or not stiffness:
            continue
        if model.actuator_gaintype[k] == int(mujoco.mjtGain.mjGAIN_PID):
            controls[model.actuator_ctrladr[k]] = length
        # A servo that integrates its control rests at zero.
        elif gain and model.actuator_dyntype[k] != int(mujoco.mjtDyn.mjDYN_INTEGRATOR):
            controls[model.actuator_ctrladr[k]] = -(offset + stiffness * length) / gain
    return controls


def _warn_of_unused(file: ModelFile) -> None:
    used = {k for own in file.actuators.values() for k in own}
    unused = [k for k in range(file.model.nactuator) if k not in used]
    if names := [repr(file.model.actuator(k).name or k) for k in unused]:
        logging.getLogger("d3lmpc").warning(
            f"{file.path}: only actuators on a hinge or slide joint are inputs, so those on a "
            f"tendon, a site or a body stay at rest: actuator {', '.join(names):.300}"
        )
