"""The data that `check` and `tune` judge."""

from collections.abc import Mapping

from d3lmpc.offline.recorder import record
from d3lmpc.progress import Progress
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.identification.recording import Recording, require_change


def fresh_recording(problem: Problem, progress: Progress) -> dict[str, Recording]:
    """For a scenario with neither a log nor saved data. Only a simulated plant is recorded."""
    if problem.plant is None:
        raise InputError(
            "there are no data to check yet: record with `d3lmpc launch`, "
            "then give the run's log.csv as data.file"
        )
    return record(problem, progress)


def still_signals(problem: Problem, recordings: Mapping[str, Recording]) -> list[DataError]:
    network, faults = problem.network, []
    for name in network.names:
        signals = network.input_signals(name) + network.measured_signals(name)
        columns = [*recordings[name].inputs.T, *recordings[name].measured.T]
        for signal, column in zip(signals, columns, strict=True):
            source = problem.scenario.data.columns.get(signal)
            try:
                require_change([signal + f" (column {source})" * bool(source)], column[:, None])
            except DataError as fault:
                faults.append(fault)
    return faults
