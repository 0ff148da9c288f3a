"""What a run's picture shows of references, and of robots in the plane."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from d3lmpc.files.yaml_files import parse_yaml
from d3lmpc.results.folder import SCENARIO
from d3lmpc.results.labels import legend_below
from d3lmpc.results.setpoints import SetpointReader
from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats

_MOST_REFERENCES = 256
_SNAPSHOTS = 5


def moving_setpoints(folder: Path, time: Floats, states: Mapping[str, Floats]) -> dict[str, Floats]:
    """Those of the states' set-points that change during the run. NaN stands for unknown."""
    rows = SetpointReader(folder, np.full(len(states), np.nan)).at(time)
    moving = np.fmax.reduce(rows) > np.fmin.reduce(rows)
    return {name: rows[:, k] for k, name in enumerate(states) if moving[k]}


def draw_references(axes: Axes, time: Floats, setpoints: Mapping[str, Floats]) -> None:
    lines = [np.column_stack([time, values]) for values in setpoints.values()]
    if lines:
        dotted = LineCollection(lines[:_MOST_REFERENCES], color="black", ls=":", label="reference")
        axes.add_collection(dotted)


def is_planar(folder: Path) -> bool:
    """Whether each subsystem's first two states are its place in a plane."""
    try:
        plant = parse_yaml((folder / SCENARIO).read_text(encoding="utf-8"), SCENARIO)["plant"]
        return bool(plant["kind"] == "robots" and (plant.get("measured") or [0, 1])[:2] == [0, 1])
    except (OSError, InputError, LookupError, TypeError, UnicodeError):
        return False


def draw_plane(axes: Axes, states: Mapping[str, Floats], setpoints: Mapping[str, Floats]) -> None:
    """Each robot's path, its reference, and where all stood at a few times."""
    names = [signal.removesuffix(".x0") for signal in states if signal.endswith(".x0")]
    paths = np.array([[states[f"{name}.x0"], states[f"{name}.x1"]] for name in names])
    axes.add_collection(LineCollection(list(paths.swapaxes(1, 2)), color="C0", lw=1, alpha=0.5))
    for number, name in enumerate(n for n in names if {f"{n}.x0", f"{n}.x1"} <= setpoints.keys()):
        places = setpoints[f"{name}.x0"], setpoints[f"{name}.x1"]
        axes.plot(*places, color="black", ls=":", label="_" if number else "reference")
    for number, step in enumerate(np.linspace(0, paths.shape[2] - 1, _SNAPSHOTS).astype(int)):
        x, y = paths[:, :, step].T
        axes.scatter(x, y, s=16, color=f"C{number + 1}", label=f"step {step}")
    axes.set(title="Paths in the plane", xlabel="x0", ylabel="x1")
    axes.set_aspect("equal", adjustable="datalim")
    legend_below(axes)
