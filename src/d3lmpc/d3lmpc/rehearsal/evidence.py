"""What an earlier run adds to the log: where the plant left the model, and a model of both."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from d3lmpc.files.rolled import parts
from d3lmpc.rehearsal.model import Model, without_spurious_poles
from d3lmpc.rehearsal.settings import EVIDENCE
from d3lmpc.results.folder import LOG, SCENARIO, TRAJECTORY
from d3lmpc.results.reading import read_findings, read_in_blocks
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.arx import ArxFit, Fitter, regressors
from d3lmpc_core.identification.recording import Recording, split_by_subsystem
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.supervision.loop import OUTCOMES

# With these sections unchanged, a run was one of the very loop that is being judged.
_LOOP_KEYS = {"controller", "cost", "limits", "subsystems", "clock", "topology"}


@dataclass(frozen=True, eq=False)
class EarlierRun:
    """`trouble` is its first finding on the loop's outcome or on a drive."""

    folder: Path
    recordings: dict[str, Recording]
    trouble: Finding | None
    same_loop: bool

    @classmethod
    def read(cls, folder: Path, problem: Problem) -> "EarlierRun | None":
        """None for a run that only recorded."""
        network, period = problem.network, problem.settings.period
        if not parts(folder / TRAJECTORY):
            raise InputError(f"{folder} is not a run's folder: it has no {TRAJECTORY}")
        columns, rows = _first_rows(folder / TRAJECTORY)
        measured = [signal for name in network.names for signal in network.measured_signals(name)]
        inputs = [signal for name in network.names for signal in network.input_signals(name)]
        places = {signal: k for k, signal in enumerate(columns)}
        if lacking := [signal for signal in ["time", *measured, *inputs] if signal not in places]:
            raise InputError(f"{folder} is a run of another network: it has no {lacking[0]}")
        rows = rows[np.isfinite(rows[:, places["time"]])]
        times = rows[:, places["time"]]
        steps = np.round(times / period)
        if len(steps) < 2 and (folder / LOG).exists():
            return None
        if len(steps) < 2:
            raise InputError(f"{folder} holds no step of control")
        if not np.isclose(least := np.diff(times).min(), period, rtol=1e-3):
            raise InputError(f"{folder} is a run at the period {least:g}, not {period:g}")
        x, u = (rows[:, [places[signal] for signal in kind]] for kind in (measured, inputs))
        own = split_by_subsystem(network, steps.astype(np.int64), x, u)
        troubles = (f for f in read_findings(folder) if f.kind in (*OUTCOMES, "mismatch"))
        return cls(
            folder,
            problem.as_learned(own),
            next(troubles, None),
            _is_same_loop(folder, problem),
        )


class Departure(NamedTuple):
    """From this `step` of a run on, the model's error in `signal` is `factor` times the log's."""

    step: int
    signal: str
    factor: float


def departure(model: Model, run: EarlierRun) -> Departure | None:
    """The first time that the plant leaves the predictions for several steps in a row."""
    table, found = model.table, []
    values, steps = table.in_own_units(run.recordings)
    for name, (sources, order) in model.structures.items():
        columns, states, fit = table.columns(sources), table.states(name), model.fits[name]
        rows = np.arange(order, len(values))
        past = regressors(rows, (values[:, columns], range(1, order + 1)))
        usual = np.hypot(np.sqrt(fit.variance), EVIDENCE.resolution * table.change(name, fit.rows))
        factors = np.abs(values[np.ix_(rows, states)] - past @ fit.weights) / usual
        if len(rows) < EVIDENCE.steps:
            continue
        lasting = np.lib.stride_tricks.sliding_window_view(factors, EVIDENCE.steps, 0).min(axis=2)
        for row, k in np.argwhere(lasting > EVIDENCE.errors)[:1]:
            found.append(Departure(int(steps[rows[row]]), f"{name}.x{k}", float(lasting[row, k])))
    return min(found, key=lambda own: (own.step, -own.factor), default=None)


def model_with(model: Model, run: EarlierRun) -> Model:
    """The same structure, fitted to the log and to the run for as long as that stays near the log.

    A run with no trouble may have had a steady load of its own. In any other the model is blamed.
    """
    table = model.table
    own = table.in_own_units(run.recordings)[0][: int(EVIDENCE.share * len(table.values))]
    far = (table.outside(own) > EVIDENCE.ranges)[:, table.all_measured].any(axis=1)
    own = own[: np.argmax(np.append(far, True))]
    values = np.vstack([table.values, np.full((1, own.shape[1]), np.nan), own])
    in_run: Floats = np.zeros((len(values), 1))
    in_run[len(table.values) :] = run.trouble is None

    def build(fitter: Fitter) -> Model:
        fits = {}
        for name, (sources, order) in model.structures.items():
            columns, states, fit = table.columns(sources), table.states(name), model.fits[name]
            past = values[:, columns], range(1, order + 1)
            later: Ints = np.arange(len(values) - len(own), len(values))
            known = regressors(later, past, (values[:, states], [0]))
            rows = np.concatenate([fit.rows, later[np.isfinite(known).all(axis=1)]])
            weights = fitter(values[np.ix_(rows, states)], rows, past, (in_run, [0])).weights
            fits[name] = ArxFit(fit.rows, weights[:-1], fit.errors)
        return Model(table, model.structures, fits)

    return without_spurious_poles(build)


def _first_rows(path: Path) -> tuple[list[str], Floats]:
    blocks: list[Floats] = []
    for columns, block in read_in_blocks(path):
        blocks.append(block)
        if sum(map(len, blocks)) * len(columns) > EVIDENCE.cells:
            break
    return columns, np.vstack(blocks)


def _is_same_loop(folder: Path, problem: Problem) -> bool:
    try:
        then = load_scenario(str(folder / SCENARIO))
    except InputError:
        return False
    dumps = [
        own.model_dump(include=_LOOP_KEYS, exclude_unset=True) for own in (then, problem.scenario)
    ]
    return dumps[0] == dumps[1]
