"""Checks every subsystem, and prints a table and a verdict."""

import math
from collections.abc import Mapping, Sequence

from threadpoolctl import threadpool_limits

from d3lmpc.commands.check.edges import EdgeSearch
from d3lmpc.commands.check.subsystem import Assessment, assess
from d3lmpc.offline import solvers
from d3lmpc.offline.locality import with_smallest_locality
from d3lmpc.offline.recorder import record
from d3lmpc.progress import Progress
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.data.recording import Recording, require_movement
from d3lmpc_core.errors import DataError, InputError, NotLocalizableError
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL
from d3lmpc_core.problem.cost_roots import cost_roots

_HEADINGS = ("subsystem", "samples", "needs", "rank", "condition", "doubt", "error", "leak", "")
_LEGEND = """\
doubt  the standard error of an input's learned effect, as a share of it
error  the prediction error on held-back data; predicting no change scores 100%
leak   the share of a response that leaves the neighbourhood"""
_MOST_LINES = 8


def check(problem: Problem) -> int:
    """Print the report. The exit status is 2 if a run would refuse these data."""
    progress = Progress()
    try:
        given = problem.given_data()
        if given is None and problem.plant is None:
            raise InputError(
                "there are no data to check yet: record with `d3lmpc launch`, "
                "then give the run's log.csv as data.file"
            )
        recordings = given or record(problem, progress)
        faults = _still_signals(problem, recordings)
        results = [] if faults else _assess_all(problem, recordings, progress)
        faults += [result.fault for result in results if result.fault is not None]
        faults = faults or _solver_faults(problem, recordings, progress)
    finally:
        progress.close()
    if results:
        print(_table(results), _LEGEND, sep="\n\n", end="\n\n", flush=True)

    # One locality serves the whole network, so one leak stands for all.
    leaks = [fault for fault in faults if isinstance(fault, NotLocalizableError) and not fault.cure]
    faults = [fault for fault in faults if fault not in leaks]
    if leaks:
        faults.append(
            with_smallest_locality(problem, leaks[0].subsystem, leaks[0].leak, recordings)
        )
    advice = [text for result in results for text in result.advice]
    if faults:
        print("verdict: these data cannot serve")
    else:
        print(f"verdict: good enough to control with{', but it could be better' * bool(advice)}")
    for label, texts in (("fault", [str(fault) for fault in faults]), ("advice", advice)):
        for text in texts[:_MOST_LINES]:
            print(f"  {label}: {text}")
        if len(texts) > _MOST_LINES:
            print(f"  {label}: and {len(texts) - _MOST_LINES} more")
    return DataError.exit_status if faults else 0


def _still_signals(problem: Problem, recordings: Mapping[str, Recording]) -> list[DataError]:
    network, faults = problem.network, []
    for name in network.names:
        signals = network.input_signals(name) + network.measured_signals(name)
        columns = [*recordings[name].inputs.T, *recordings[name].measured.T]
        for signal, column in zip(signals, columns, strict=True):
            source = problem.scenario.data.columns.get(signal)
            try:
                require_movement([signal + f" (column {source})" * bool(source)], column[:, None])
            except DataError as fault:
                faults.append(fault)
    return faults


def _assess_all(
    problem: Problem, recordings: Mapping[str, Recording], progress: Progress
) -> list[Assessment]:
    names, results = problem.network.names, list[Assessment]()
    costs = cost_roots(problem.objectives)
    edges = EdgeSearch(problem.network, recordings, problem.settings.history)
    with threadpool_limits(1):
        for name in names:
            progress.show("checking", len(results), len(names))
            results.append(assess(problem, name, recordings, costs, edges))
    return results


def _solver_faults(
    problem: Problem, recordings: Mapping[str, Recording], progress: Progress
) -> list[DataError]:
    """The chosen solver may ask more of the data than the table shows."""
    if problem.settings.solver not in GIVEN_THE_MODEL:
        try:
            solvers.from_data(problem.group(), recordings, progress)
        except DataError as fault:
            return [fault]
    return []


def _table(results: Sequence[Assessment]) -> str:
    def shown(value: float, form: str) -> str:
        return "-" if math.isnan(value) else format(value, form)

    rows = [_HEADINGS] + [
        (
            result.name,
            str(result.samples),
            str(result.needed),
            f"{result.rank}/{result.unknowns}",
            shown(result.condition, ".1e"),
            shown(result.doubt, ".1%"),
            shown(result.error, ".1%"),
            shown(result.leak, ".1e"),
            "fault" if result.fault else "advice" if result.advice else "ok",
        )
        for result in results
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), state]).rstrip()
        for name, *cells, state in rows
    )
