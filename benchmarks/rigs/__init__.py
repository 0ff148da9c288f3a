"""Realistic plants as a user meets them: a log to learn from, and a task with a score."""

from benchmarks.rigs.arm import Arm
from benchmarks.rigs.building import Building
from benchmarks.rigs.grid import Grid, grid_keys
from benchmarks.rigs.pendulums import Pendulums
from benchmarks.rigs.rig import Law, Rig
from benchmarks.rigs.tanks import Tanks

__all__ = ["Arm", "Building", "Grid", "Law", "Pendulums", "Rig", "Tanks", "grid_keys"]
