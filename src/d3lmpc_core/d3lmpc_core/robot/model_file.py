"""Reads a URDF or MJCF file into MuJoCo, with or without its meshes."""

import difflib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.extras import install_command

# MuJoCo refuses a moving link with no inertia, though it may be a finger that nobody drives.
_LEAST_INERTIA = 1e-12


def require_mujoco(key: str) -> Any:
    try:
        import mujoco
    except ImportError:
        raise InputError(f"{key} needs MuJoCo: {install_command('mujoco')}") from None
    if not hasattr(mujoco.MjModel, "actuator_ctrladr"):
        raise InputError(f"MuJoCo {mujoco.__version__} is too old: {install_command('mujoco')}")
    return mujoco


@contextmanager
def caught_warnings(mujoco: Any) -> Iterator[list[str]]:
    """Left to itself, MuJoCo writes them to a log file in the working folder."""
    warnings, handler = list[str](), mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(warnings.append)
    try:
        yield warnings
    finally:
        mujoco.set_mju_user_warning(handler)


class ModelFile:
    """A URDF file has no actuators, so each of its joints that mimics no other gets a motor."""

    def __init__(self, path: Path, key: str) -> None:
        """`key` is the scenario key that names the file."""
        self.path, self.mujoco = path, require_mujoco(key)
        self._speeds: dict[str, float] = {}
        root = _root_of(path, key)
        with self._explained():
            if root is not None and root.tag == "robot":
                self._read_urdf(root)
            else:
                self._read_mjcf()

    @property
    def actuators(self) -> dict[int, list[int]]:
        """Those of each actuated hinge or slide joint, by the joint's number."""
        model, kinds = self.model, self.mujoco.mjtTrn
        on_joints = int(kinds.mjTRN_JOINT), int(kinds.mjTRN_JOINTINPARENT)
        found: dict[int, list[int]] = {}
        for actuator in range(model.nactuator):
            joint = int(model.actuator_trnid[actuator, 0])
            if model.actuator_trntype[actuator] in on_joints and self._is_scalar(joint):
                found.setdefault(joint, []).append(actuator)
        return dict(sorted(found.items()))

    @property
    def has_rest_controls(self) -> bool:
        """Whether the first keyframe gives controls."""
        return bool(self._spec.keys and len(self._spec.keys[0].ctrl))

    @property
    def home(self) -> Any:
        """MuJoCo's `qpos` at the first keyframe, or else at the reference pose."""
        return self.model.key_qpos[0] if self.model.nkey else self.model.qpos0

    @property
    def joints(self) -> dict[str, int]:
        """The numbers of the hinge and slide joints, by name."""
        return {self.name(j): j for j in range(self.model.njnt) if self._is_scalar(j)}

    def numbers(self, names: Sequence[str] | None, key: str = "robot.joints") -> list[int]:
        """Those of the named joints, or by default of the actuated ones."""
        if names is None and not self.actuators:
            raise InputError(f"{self.path} has no actuator on a hinge or slide joint")
        known = self.joints
        for name in names or ():
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(known):.300}"
                raise InputError(f"{key}: {self.path} has no hinge or slide {name!r}; {hint}")
        return list(self.actuators) if names is None else [known[name] for name in names]

    def name(self, joint: int) -> str:
        return str(self.model.joint(joint).name) or f"joint{joint}"

    def position_range(self, joint: int) -> tuple[float, float]:
        return _range(self.model.jnt_range[joint], self.model.jnt_limited[joint])

    def top_speed(self, joint: int) -> float:
        return self._speeds.get(self.name(joint), math.inf)

    def control_range(self, control: int) -> tuple[float, float]:
        model = self.model
        return _range(model.actuator_ctrlrange[control], model.actuator_ctrllimited[control])

    def torque_range(self, joint: int) -> tuple[float, float]:
        """What the joint and all its actuators allow."""
        model, ranges = self.model, []
        for k in self.actuators.get(joint, ()):
            low, high = _range(model.actuator_forcerange[k], model.actuator_forcelimited[k])
            if model.actuator_gaintype[k] == model.actuator_biastype[k] == 0:
                control = self.control_range(model.actuator_ctrladr[k])
                least, most = _scaled(control, model.actuator_gainprm[k, 0])
                low, high = max(low, least), min(high, most)
            ranges.append(_scaled((low, high), model.actuator_gear[model.actuator_outadr[k], 0]))
        low, high = map(sum, zip(*ranges, strict=True)) if ranges else (-math.inf, math.inf)
        least, most = _range(model.jnt_actfrcrange[joint], model.jnt_actfrclimited[joint])
        return max(low, least), min(high, most)

    def drive_by_torque(self, joints: list[int]) -> None:
        """Replace all actuators by a motor on each of these joints, as strong as it was."""
        spec, motors = self._spec, {self.name(j): self.torque_range(j) for j in joints}
        for joint in spec.joints:
            joint.name = self.name(joint.id)
        with self._explained():
            for element in [*spec.sensors, *spec.actuators]:
                spec.delete(element)
            for frame in spec.keys:
                frame.ctrl, frame.act = [], []
            self._add_motors(motors)

    def _is_scalar(self, joint: int) -> bool:
        kinds = self.mujoco.mjtJoint
        return self.model.jnt_type[joint] in (int(kinds.mjJNT_HINGE), int(kinds.mjJNT_SLIDE))

    def _add_motors(self, ranges: dict[str, tuple[float, float]]) -> None:
        for name, (low, high) in ranges.items():
            motor = self._spec.add_actuator(target=name, trntype=self.mujoco.mjtTrn.mjTRN_JOINT)
            # The file's defaults may be those of a servo.
            motor.set_to_motor()
            limited = math.isfinite(high - low)
            motor.gear[0], motor.forcelimited, motor.ctrllimited = 1.0, False, limited
            motor.ctrlrange, motor.inheritrange = (low, high) if limited else (0.0, 0.0), 0.0
        self.model = self._spec.compile()

    def _read_urdf(self, root: ElementTree.Element) -> None:
        if any("xacro" in str(element.tag) for element in root.iter()):
            raise InputError(
                f"{self.path} holds xacro macros; expand them first: xacro FILE > robot.urdf"
            )
        robot, efforts = ElementTree.Element("robot", name="robot"), {}
        for link in root.findall("link"):
            ElementTree.SubElement(robot, "link", link.attrib).extend(link.findall("inertial"))
        for inertia in robot.iter("inertia"):
            _make_definite(inertia)
        for joint in root.findall("joint"):
            robot.append(joint)
            name, limit = joint.get("name", ""), joint.find("limit")
            # Exporters write a zero where nobody has given a limit.
            effort, self._speeds[name] = (
                abs(float(limit.get(key, 0) if limit is not None else 0)) or math.inf
                for key in ("effort", "velocity")
            )
            moves = joint.get("type") in ("revolute", "continuous", "prismatic")
            if moves and joint.find("mimic") is None:
                efforts[name] = -effort, effort
        self._spec = self.mujoco.MjSpec.from_string(ElementTree.tostring(robot, "unicode"))
        compiler = self._spec.compiler
        compiler.balanceinertia = True
        compiler.boundmass = compiler.boundinertia = _LEAST_INERTIA
        self._spec.option.integrator = self.mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        self._add_motors(efforts)

    def _read_mjcf(self) -> None:
        if self.path.suffix == ".xml":
            self._spec = self.mujoco.MjSpec.from_file(str(self.path))
        else:
            # MuJoCo picks its parser by that very ending.
            self._spec = self.mujoco.MjSpec.from_string(self.path.read_text(encoding="utf-8-sig"))
            self._spec.modelfiledir = str(self.path.parent)
        try:
            self.model = self._spec.compile()
        except ValueError as error:
            if not (self._spec.meshes or self._spec.textures):
                raise
            self._drop_meshes(error)
            self.model = self._spec.compile()

    def _drop_meshes(self, cause: ValueError) -> None:
        spec = self._spec
        shapes = [geom for geom in spec.geoms if geom.meshname]
        for geom in shapes:
            body, has_mass = geom.parent, geom.density if math.isnan(geom.mass) else geom.mass
            if has_mass and not body.explicitinertial and body.name != "world":
                raise ValueError(f"{cause}; the body {body.name!r} needs its mesh, or an inertial")
        for element in [*spec.geoms, *spec.sites]:
            element.material = ""
        for element in [*spec.pairs, *shapes, *spec.meshes, *spec.materials, *spec.textures]:
            spec.delete(element)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with caught_warnings(self.mujoco):
                yield
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.path}: {' '.join(str(error).split())}") from None


def _root_of(path: Path, key: str) -> ElementTree.Element | None:
    """None for an MJCF file that only MuJoCo's more lenient parser can read."""
    if not path.is_file():
        raise InputError(f"{key}: there is no file {path}")
    try:
        return ElementTree.fromstring(path.read_bytes().lstrip())
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}") from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        if path.suffix.lower() in (".urdf", ".xacro"):
            raise InputError(f"{path} is not well-formed XML: {error}") from None
        return None


def _make_definite(inertia: ElementTree.Element) -> None:
    """Some files give small parts an impossible inertia, which ROS takes and MuJoCo does not."""
    keys = [["ixx", "ixy", "ixz"], ["ixy", "iyy", "iyz"], ["ixz", "iyz", "izz"]]
    tensor = np.array([[float(inertia.get(key, 0)) for key in row] for row in keys])
    if not np.isfinite(tensor).all():
        raise ValueError("an inertia is not finite")
    moments, axes = np.linalg.eigh(tensor)
    if moments[0] < _LEAST_INERTIA:
        tensor = (axes * moments.clip(_LEAST_INERTIA)) @ axes.T
        inertia.attrib.update(zip(np.ravel(keys).tolist(), map(str, tensor.ravel()), strict=True))


def _range(ends: Any, limited: Any) -> tuple[float, float]:
    return (float(ends[0]), float(ends[1])) if limited else (-math.inf, math.inf)


def _scaled(ends: tuple[float, float], factor: float) -> tuple[float, float]:
    low, high = sorted(float(end * factor) if factor else 0.0 for end in ends)
    return low, high
