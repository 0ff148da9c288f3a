"""A chain of coupled pendulums in MuJoCo, free of ROS."""

import math

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.robot.model_file import require_mujoco

_LONGEST_SUBSTEP = 0.005


class Pendulums:
    """Pendulums that hang side by side, each with a motor, joined to the next by a spring.

    Angles are in rad from straight down, velocities in rad/s and torques in N·m. `seed` draws
    the masses from [0.8, 1.2] kg, the lengths from [0.8, 1.2] m, the hinges' damping from
    [0.05, 0.1] N·m·s and the springs' stiffness from [1, 2] N·m/rad.
    """

    def __init__(self, count: int, period: float, seed: int = 0) -> None:
        mujoco = require_mujoco("stand_in")
        self._step = mujoco.mj_step
        self._substeps = math.ceil(period / _LONGEST_SUBSTEP)
        self._model = mujoco.MjModel.from_xml_string(_xml(count, period / self._substeps, seed))
        self._data = mujoco.MjData(self._model)

    @property
    def angles(self) -> Floats:
        return np.array(self._data.qpos)

    @property
    def velocities(self) -> Floats:
        return np.array(self._data.qvel)

    def place(self, angles: Floats, velocities: Floats) -> None:
        self._data.qpos[:], self._data.qvel[:] = angles, velocities

    def advance(self, torques: Floats) -> None:
        """Hold the torques for one period."""
        self._data.ctrl[:] = torques
        self._step(self._model, self._data, self._substeps)


def _xml(count: int, substep: float, seed: int) -> str:
    random = np.random.default_rng(seed)
    masses, lengths = random.uniform(0.8, 1.2, (2, count))
    damping, stiffness = random.uniform(0.05, 0.1, count), random.uniform(1, 2, count - 1)
    bodies = "".join(
        f'<body pos="0 {i} 0"><joint name="j{i}" axis="0 1 0" damping="{damping[i]}"/>'
        f'<geom size="0.05" pos="0 0 {-lengths[i]}" mass="{masses[i]}"/></body>'
        for i in range(count)
    )
    springs = "".join(
        f'<fixed stiffness="{stiffness[i]}">'
        f'<joint joint="j{i}" coef="1"/><joint joint="j{i + 1}" coef="-1"/></fixed>'
        for i in range(count - 1)
    )
    motors = "".join(f'<motor joint="j{i}"/>' for i in range(count))
    return (
        f'<mujoco><option timestep="{substep}" integrator="RK4"><flag contact="disable"/></option>'
        f"<worldbody>{bodies}</worldbody><tendon>{springs}</tendon>"
        f"<actuator>{motors}</actuator></mujoco>"
    )
