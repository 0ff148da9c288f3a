"""A robot arm in MuJoCo."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.rigs.rig import Law, Rig
from d3lmpc_core.numerics.arrays import Floats
from plant_sim.mechanism import Mechanism

ARM = Path(__file__).parents[2] / "config" / "arm.xml"


class Arm(Rig):
    """Every joint of config/arm.xml moves by 0.2 rad, in turn forwards and backwards.

    The score is the integral of the joints' absolute errors over 3 s, in rad s.
    """

    name, rows, steps = "arm", 1500, 150
    _TORQUES = np.repeat([140.0, 30.0], 3)
    _TARGET = np.resize([0.2, -0.2], 6)

    def __init__(self, friction: float = 0.0, dither: float = 0.05, payload: float = 0.0) -> None:
        """The first two are shares of each joint's largest torque. The `payload` is in kg."""
        import mujoco

        text = ARM.read_text().replace('mass="1.4"', f'mass="{1.4 + payload}"')
        for damping, torque in (('damping="1.8"', 140), ('damping="0.4"', 30)):
            text = text.replace(damping, f'{damping} frictionloss="{friction * torque}"')
        with TemporaryDirectory() as folder:
            (file := Path(folder, "arm.xml")).write_text(text)
            self._motion = Mechanism(file, 0.02).motion()
        model = mujoco.MjModel.from_xml_string(text)
        data = mujoco.MjData(model)
        mujoco.mj_resetDataKeyframe(model, data, 0)
        mujoco.mj_forward(model, data)
        self._inertia = np.zeros(6)
        for k, unit in enumerate(np.eye(6)):
            mujoco.mj_mulM(model, data, force := np.zeros(6), unit)
            self._inertia[k] = force[k]
        self.rest, self.dither = np.zeros(6), dither * self._TORQUES
        self.noise = np.tile([1e-4, 2e-3], 6)
        joints = zip(self._TORQUES.tolist(), self._TARGET.tolist(), strict=True)
        self.keys = {
            "topology": {"kind": "chain", "n": 6},
            "plant": {"kind": "external"},
            "period": 0.02,
            "clock": "realtime",
            "cost": {"q": [2500, 1]},
            "subsystems": {
                f"s{k}": {
                    "cost": {"r": (10 / torque) ** 2},
                    "limits": {"u_min": -torque, "u_max": torque},
                    "setpoint": [target, 0],
                }
                for k, (torque, target) in enumerate(joints)
            },
        }

    def start(self, task: bool) -> Floats:
        self._motion.start(np.zeros(12))
        return np.zeros(12)

    def advance(self, u: Floats) -> Floats:
        return self._motion.advance(np.zeros(0), u, self.rest)

    def errors(self, x: Floats) -> Floats:
        return x[0::2] - self._TARGET

    def score(self, errors: Floats) -> float:
        return float(0.02 * np.abs(errors).sum())

    def limited(self, u: Floats) -> Floats:
        return u.clip(-self._TORQUES, self._TORQUES)

    def classical(self, first: float, second: float) -> Law:
        """Each joint's gains are scaled by its true inertia."""
        return lambda y: -self._inertia * (50 * first * self.errors(y) + 8 * second * y[1::2])

    def recording_law(self) -> Law:
        return lambda y: -self._inertia * (25 * y[0::2] + 7 * y[1::2])
