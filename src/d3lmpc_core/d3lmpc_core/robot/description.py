"""An arm's inertia and gravity, as its description gives them. They may be wrong."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.user_values import as_vector
from d3lmpc_core.robot.model_file import ModelFile

KEY = "robot.description"
# In kg m² or kg. No link has less, and `ModelFile` gives far less to one that has none.
_LEAST_INERTIA = 1e-9


class Description:
    """torque = M(q) a + b(q, v), where b is gravity and the Coriolis terms. Friction is left to
    the controllers. Joints that are not listed stand still in the file's own pose."""

    def __init__(
        self,
        file: ModelFile,
        joints: Sequence[str] | None = None,
        gravity: Sequence[float] | None = None,
        origin: Sequence[float] | None = None,
        armature: Any = None,
    ) -> None:
        """Positions count from `origin`, by default from the joints' zeros. `armature` is added to
        each joint's own inertia."""
        mujoco, numbers = file.mujoco, file.numbers(joints)
        self.names, self._path = [file.name(joint) for joint in numbers], file.path
        self._model = model = file.model
        if (model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)).any():
            raise InputError(
                f"{KEY}: {file.path} has a free joint; only a robot with a fixed base can be "
                "described, since a floating one's torques do not set its accelerations"
            )
        if gravity is not None:
            model.opt.gravity[:] = gravity
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
        self._data = mujoco.MjData(model)
        self._data.qpos[:] = file.home
        self._places, self._freedoms = model.jnt_qposadr[numbers], model.jnt_dofadr[numbers]
        self._origin = np.zeros(len(numbers)) if origin is None else np.array(origin)
        self.armature = as_vector(
            0.0 if armature is None else armature, len(numbers), "robot.armature"
        )
        if (self.armature < 0).any():
            raise InputError("robot.armature is an inertia, and cannot be negative")
        model.dof_armature[self._freedoms] += self.armature
        # Each has a row [least, most] for each joint.
        self.torque_limits = np.array([file.torque_range(joint) for joint in numbers])
        self.position_limits = np.array([file.position_range(joint) for joint in numbers])
        self.position_limits -= self._origin[:, None]
        self.speed_limits = np.outer([file.top_speed(joint) for joint in numbers], [-1, 1])
        mass = self.dynamics(file.home[self._places] - self._origin, 0 * self._origin)[0]
        if (light := np.diag(mass) < _LEAST_INERTIA).any():
            raise InputError(
                f"{KEY}: in {file.path}, the joint {self.names[light.argmax()]!r} moves nothing "
                "that has an inertia; give its links an inertial"
            )

    @classmethod
    def from_json(cls, file: str, **content: Any) -> "Description":
        return cls(ModelFile(Path(file), KEY), **content)

    def as_json(self) -> dict[str, Any]:
        return {
            "file": str(self._path),
            "joints": self.names,
            "gravity": self._model.opt.gravity.tolist(),
            "origin": self._origin.tolist(),
            "armature": self.armature.tolist(),
        }

    def dynamics(self, positions: Floats, speeds: Floats) -> tuple[Floats, Floats]:
        """M and b."""
        import mujoco

        model, data, own = self._model, self._data, self._freedoms
        data.qpos[self._places], data.qvel[own] = self._origin + positions, speeds
        mujoco.mj_fwdPosition(model, data)
        mujoco.mj_fwdVelocity(model, data)
        mass = np.empty((model.nv, model.nv))
        mujoco.mj_fullM(model, data, mass)
        return mass[own][:, own], (data.qfrc_bias - data.qfrc_gravcomp)[own]
