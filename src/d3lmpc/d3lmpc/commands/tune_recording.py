"""How `tune` records a simulated plant, and keeps what it has recorded."""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from d3lmpc.commands.check.data import fresh_recording, still_signals
from d3lmpc.progress import Progress
from d3lmpc.rehearsal.excitation import Saturation
from d3lmpc.rehearsal.settings import MODEL
from d3lmpc.rehearsal.verdict import Rehearsal
from d3lmpc.results.tables import write_log
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Recording


def record_linearly(
    problem: Problem, progress: Progress
) -> tuple[dict[str, Recording], Saturation | None]:
    """A recording, and if it is a second one with less dither, the saturation in the first."""
    recordings = fresh_recording(problem, progress)
    data, present = problem.scenario.data, problem.as_recorded(recordings)
    # With these keys, no log can take the place of the scenario's own recording.
    if data.saved or data.record or still_signals(present, recordings):
        return recordings, None
    try:
        saturation = Rehearsal(present, recordings).saturation
    except DataError:
        return recordings, None
    if saturation is None:
        return recordings, None
    weaker = copy.copy(problem)
    weaker.excitations = {
        name: replace(own, dither=MODEL.weaker_dither * own.dither)
        for name, own in problem.excitations.items()
    }
    return fresh_recording(weaker, progress), saturation


def keep(problem: Problem, recordings: Mapping[str, Recording], out: Path) -> Path:
    """As a log beside `out`, under a name that no file has."""
    endings = itertools.chain([".log.csv"], (f".log{k}.csv" for k in itertools.count(2)))
    path = next(path for path in map(out.with_suffix, endings) if not path.exists())
    out.parent.mkdir(parents=True, exist_ok=True)
    write_log(path, problem.group(), problem.as_logged(recordings))
    return path
