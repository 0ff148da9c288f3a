"""A run's `summary.json`."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.files.rolled import parts, rolled_folders
from d3lmpc.results.folder import LIFELINE, OUTAGES, STEPS, SUMMARY, TRAJECTORY
from d3lmpc.results.reading import read_entries, read_findings, read_in_blocks
from d3lmpc.results.schedule import ScheduleReader, stacked
from d3lmpc.results.setpoints import SetpointReader
from d3lmpc.results.tables import STEP_COLUMNS
from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost import FIELDS, bill_of, cost_of
from d3lmpc_core.problem.group import Group
from d3lmpc_core.robot.torque import InverseDynamics
from d3lmpc_node.process.lifeline import is_held

FORMAT = 1
RUNNING = "running"


def learning_summary(figures: Sequence[Mapping[str, Floats]]) -> dict[str, Any]:
    """The least and greatest of each figure from learning, over all subsystems."""
    keys = figures[0] if figures else ()
    joined = {key: np.concatenate([part[key] for part in figures]) for key in keys}
    summary: dict[str, Any] = {
        "learning": {key: [_json(v.min()), _json(v.max())] for key, v in joined.items()}
    }
    if "terminal_contraction" in joined:
        contraction = float(joined["terminal_contraction"].max())
        weight = float(joined.get("terminal_weight", np.zeros(1)).min())
        summary["terminal"] = {
            "contraction": _json(contraction),
            "invariant": contraction <= 1,
            "stabilizing": weight * (1 - contraction**2) >= 1,
        }
    return summary


def summarize(
    folder: Path,
    group: Group,
    status: str,
    error: str,
    extra: Mapping[str, Any],
    dynamics: InverseDynamics | None = None,
) -> dict[str, Any]:
    """Sum up the tables as they stand on disk, which works after a crash too.

    With an arm's `dynamics` they hold torques, while the cost weighs accelerations.
    """
    (steps, iterations, seconds, on_time), commands = _steps(folder)
    outages = [*read_entries(folder / OUTAGES), *extra.get("outages", ())]
    is_trimmed = len(steps) and any(int(own.name) > 1 for own in rolled_folders(folder)[:1])
    return {
        "format": FORMAT,
        "status": status,
        **({"error": error} if error else {}),
        "subsystems": len(group.members),
        "solver": group.settings.solver,
        **({"first_step": int(steps[0])} if is_trimmed else {}),
        **_costs(folder, group, dynamics),
        "commands": {s.name: int(count) for s, count in zip(Status, commands, strict=True)},
        "on_time": _json(on_time.mean() / len(group.members)) if len(steps) else None,
        "gaps": int((np.diff(steps) > 1).sum()),
        "findings": finding_entries(folder, group.settings.period),
        **extra,
        **({"outages": outages} if outages else {}),
        "iterations": iterations.astype(int).tolist(),
        "step_seconds": seconds.tolist(),
        "limits": _limits(group if dynamics is None else dynamics.group),
        **({"headings": group.headings} if group.headings else {}),
    }


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in summary.items())
    write_atomically(folder / SUMMARY, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        version = summary["format"]
    except OSError as error:
        raise InputError(f"{folder} is not a run's folder: {SUMMARY}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not the summary of a run") from None
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, which needs a newer d3lmpc")
    return summary


def fail_if_abandoned(folder: Path) -> None:
    """Correct a summary that says `running` though the run's launcher is gone."""
    if is_held(folder / LIFELINE):
        return
    with suppress(OSError, InputError):
        if (summary := read_summary(folder)).get("status") == RUNNING:
            error = "its launcher was killed, or the power failed"
            write_summary(folder, summary | {"status": "failed", "error": error})


def finding_entries(folder: Path, period: float) -> list[dict[str, Any]]:
    return [own._asdict() | {"time": round(own.step * period, 12)} for own in read_findings(folder)]


def _steps(folder: Path) -> tuple[Floats, Floats]:
    """The columns of `steps.csv` before its counts of each status, and the sums of those."""
    split = len(STEP_COLUMNS) - len(Status)
    figures, counts = [np.zeros((0, split))], np.zeros(len(Status))
    for _, rows in read_in_blocks(folder / STEPS) if parts(folder / STEPS) else ():
        rows = rows.reshape(-1, len(STEP_COLUMNS))
        figures.append(rows[:, :split].copy())
        counts += rows[:, split:].sum(axis=0)
    return np.vstack(figures).T, counts


def _costs(folder: Path, group: Group, dynamics: InverseDynamics | None) -> dict[str, Any]:
    """The cost, and any prices, bill and last margins. In blocks, since a run may be long."""
    setpoints, schedule = SetpointReader(folder, group.stacked("setpoint")), ScheduleReader(folder)
    cost = bill = 0.0
    for _, rows in read_in_blocks(folder / TRAJECTORY) if parts(folder / TRAJECTORY) else ():
        if len(rows):
            measured, inputs = np.hsplit(rows[:, 1:], [group.of_measured.size])
            if dynamics is not None:
                # The tables of one host among several lack the other joints.
                is_whole = group.members == dynamics.group.members
                inputs = dynamics.convert(measured, inputs) if is_whole else np.nan * inputs
            entries = schedule.at(rows[:, 0])
            in_force = {field: stacked(group, field, entries, len(rows)) for field in FIELDS}
            in_force["setpoint"] = setpoints.at(rows[:, 0])
            cost += cost_of(group, measured, inputs, in_force)
            bill += bill_of(group, measured, inputs, in_force)
    prices = {
        f"{name}.{kind}{k}": float(own[k])
        for name, objective in group.objectives.items()
        for kind, own in (("x", objective.x_price), ("u", objective.u_price))
        for k in np.flatnonzero(own)
    }
    costs: dict[str, Any] = {"cost": _json(cost)}
    if prices or any(entry.endswith(".price") for entry in schedule.last):
        costs |= {"bill": _json(bill), "prices": prices}
    last = {
        entry.removesuffix(".margin"): own
        for entry, own in schedule.last.items()
        if entry.endswith(".margin")
    }
    return costs | ({"margins": last} if last else {})


def _limits(group: Group) -> dict[str, list[float | None]]:
    limits = {}
    for name, own in group.objectives.items():
        for kind, lows, highs in (("x", own.x_min, own.x_max), ("u", own.u_min, own.u_max)):
            for k in np.flatnonzero(np.isfinite(lows) | np.isfinite(highs)):
                limits[f"{name}.{kind}{k}"] = [_json(lows[k]), _json(highs[k])]
    return limits


def _json(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
