"""`d3lmpc tune`: from a log, costs and limits to a scenario whose loop works."""

import itertools
from collections.abc import Collection, Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

from d3lmpc.commands.check.data import data_to_judge, still_signals
from d3lmpc.commands.check.loop import describe
from d3lmpc.files.text_files import expand_home
from d3lmpc.progress import Progress
from d3lmpc.rehearsal.search import LADDERS, Trial
from d3lmpc.rehearsal.settings import SEARCH
from d3lmpc.rehearsal.tuning import Tuning, tune_loop
from d3lmpc.scenario.load import dump_scenario, validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL

# What a simulated plant is recorded for, unless the scenario says.
_SAMPLES = 1500
_MOST_EDGE_LINES = 8


def tune(scenario: Scenario, out: Path, overwrite: bool) -> int:
    """Write the scenario with the keys that it leaves open filled in, and print why."""
    out = expand_home(out)
    _require_writable(out, overwrite)
    scenario = _with_data_fixed(_without_assumed_graph(scenario))
    problem, progress, count = Problem(scenario), Progress(), itertools.count(1)
    if problem.settings.solver in GIVEN_THE_MODEL:
        raise InputError(
            f"the solver {problem.settings.solver} learns nothing, so it has no tuning"
        )
    free = [key for key in LADDERS if key not in scenario.controller.model_fields_set]
    try:
        recordings = data_to_judge(problem, progress)
        problem = problem.as_recorded(recordings)
        if faults := still_signals(problem, recordings):
            raise faults[0]
        with threadpool_limits(1):
            found = tune_loop(
                problem.group(),
                recordings,
                free,
                may_add_edges=_may_add_edges(scenario),
                on_trial=lambda: progress.show("rehearsing", next(count), None),
            )
            reasons = list(_reasons(found, free))
    finally:
        progress.close()
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, dump_scenario(_tuned(scenario, found, free)).encode())

    verdict = found.chosen.verdict
    assert verdict is not None
    print(*reasons, "", *describe(verdict, found.rehearsal, scenario.period), sep="\n")
    for text in verdict.advice:
        print(f"  advice: {text}")
    print(f"\nwritten to {out}")
    return 0


def _require_writable(out: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in (".yaml", ".yml") or out.is_dir():
        raise InputError(f"--out: {out} must be a file that ends in .yaml")
    if out.exists() and not overwrite:
        raise InputError(
            f"--out: {out} exists; choose another name, or replace it with --overwrite"
        )


def _may_add_edges(scenario: Scenario) -> bool:
    """A linear plant is built from its graph, saved data are marked with theirs, and a coupling
    on each edge would spread to the new ones."""
    on_each_edge = any(coupling.each_edge for coupling in scenario.couplings)
    fixed = on_each_edge or scenario.data.saved is not None
    return scenario.plant.kind in ("external", "andes", "mujoco") and not fixed


def _without_assumed_graph(scenario: Scenario) -> Scenario:
    """Other commands take a chain where no kind is given. Here the log is to show the graph."""
    given = scenario.topology.model_fields_set
    relied_on = "kind" in given or scenario.couplings
    if relied_on or scenario.plant.kind != "external" or not _may_add_edges(scenario):
        return scenario
    keys = scenario.topology.model_dump(exclude_unset=True) | {"kind": "none"}
    of_columns = [signal.partition(".")[0] for signal in scenario.data.columns if "." in signal]
    if not given & {"n", "names"} and (names := [*scenario.subsystems, *of_columns]):
        keys["names"] = list(dict.fromkeys(names))
    return scenario.model_copy(update={"topology": validated(Topology, keys, "topology")})


def _with_data_fixed(scenario: Scenario) -> Scenario:
    """A simulated plant's recording would otherwise change with the settings that it justifies."""
    data = scenario.data
    if scenario.plant.kind == "external" or data.file or data.saved or data.samples:
        return scenario
    return scenario.model_copy(update={"data": data.model_copy(update={"samples": _SAMPLES})})


def _tuned(scenario: Scenario, found: Tuning, free: Collection[str]) -> Scenario:
    chosen = {key: getattr(found.chosen.settings, key) for key in free}
    changes: dict[str, object] = {"controller": scenario.controller.model_copy(update=chosen)}
    if found.edges:
        edges = scenario.topology.edges + [(edge.driver, edge.driven) for edge in found.edges]
        changes["topology"] = scenario.topology.model_copy(update={"edges": edges})
    return scenario.model_copy(update=changes)


def _reasons(found: Tuning, free: Collection[str]) -> Iterator[str]:
    chosen, trials = found.chosen, found.search.trials
    yield (
        f"Rehearsed {len(trials)} settings. Of those that pass and cost within "
        f"{SEARCH.equal_cost - 1:.0%} of the best, these take about\nthe fewest messages, "
        f"{chosen.messages:,.0f} a step. Beside each is what its nearest alternatives do.\n"
    )
    for key in LADDERS:
        value = getattr(chosen.settings, key)
        others = found.search.alternatives(chosen, key) if key in free else []
        texts = [f"{getattr(other.settings, key)}: {_against(other, chosen)}" for other in others]
        default = "the only choice" if key in free else "as the scenario gives it"
        yield f"{key:<9}{value!s:<6}" + f"\n{'':15}".join(texts or [default])
    for edge in found.edges[:_MOST_EDGE_LINES]:
        yield (
            f"edge     {edge.driver} -> {edge.driven} cuts the one-step error from "
            f"{edge.before:.0%} to {edge.after:.0%} of the change"
        )
    if len(found.edges) > _MOST_EDGE_LINES:
        yield f"edge     and {len(found.edges) - _MOST_EDGE_LINES} more"


def _against(other: Trial, chosen: Trial) -> str:
    if other.failure is not None:
        return other.failure.partition(";")[0]
    percent = round(100 * (other.cost / chosen.cost - 1), 0) + 0.0 if chosen.cost else 0.0
    text = f"cost {percent:+.0f}%, {other.messages:,.0f} messages"
    if other.verdict and chosen.verdict and other.verdict.margin < chosen.verdict.margin:
        text += ", less margin"
    return text
