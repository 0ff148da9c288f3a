"""`d3lmpc tune`: from a log, costs and limits to a scenario whose loop works."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from d3lmpc.commands.check.data import still_signals
from d3lmpc.commands.check.loop import describe, describe_runs, listed
from d3lmpc.commands.tune_recording import keep, record_linearly
from d3lmpc.files.text_files import expand_home
from d3lmpc.progress import Progress
from d3lmpc.rehearsal.armature import missing_armature
from d3lmpc.rehearsal.search import GENTLE, LADDERS, Trial, value_of
from d3lmpc.rehearsal.tuning import Tuning, tune_loop
from d3lmpc.scenario.load import dump_scenario, validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.robot import with_subsystem_per_joint
from d3lmpc.scenario.schema import Scenario, Subsystem
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL
from d3lmpc_core.problem.settings import Settings

# What a simulated plant is recorded for, unless the scenario says.
_SAMPLES = 1500
_MOST_LINES = 8


def tune(
    scenario: Scenario, out: Path, overwrite: bool, runs: Sequence[Path] = (), strict: bool = False
) -> int:
    """Write the scenario with the keys that it leaves open filled in, and print why.

    The exit status is 2 if it is `strict` and anything is unproven.
    """
    out = expand_home(out)
    _require_writable(out, overwrite)
    scenario = _with_data_fixed(_without_assumed_graph(with_subsystem_per_joint(scenario)))
    problem, progress, count = Problem(scenario), Progress(), itertools.count(1)
    if problem.settings.solver in GIVEN_THE_MODEL:
        raise InputError(
            f"the solver {problem.settings.solver} learns nothing, so it has no tuning"
        )
    free = [key for key in LADDERS if key not in scenario.controller.model_fields_set]
    whole, recorded, saturation = problem, None, None
    try:
        if (recordings := problem.given_data()) is None:
            recordings, saturation = record_linearly(problem, progress)
            recorded = recordings
        if armature := _open_armature(problem, recordings):
            logged = problem.as_logged(recordings)
            robot = scenario.robot.model_copy(update={"armature": armature})
            whole = problem = Problem(scenario.model_copy(update={"robot": robot}))
            recordings = problem.as_learned(logged)
            recorded = recorded and recordings
        problem = problem.as_recorded(recordings)
        if faults := still_signals(problem, recordings):
            raise faults[0]
        with threadpool_limits(1), problem.headings.in_errors():
            found = tune_loop(
                problem,
                recordings,
                runs,
                free,
                may_add_edges=_may_add_edges(scenario),
                on_trial=lambda: progress.show("simulating settings", next(count), None),
            )
            reasons = list(_reasons(problem, found, free))
    except DataError as error:
        if recorded is not None:
            error.add_note(f"the recording is kept as {keep(whole, recorded, out)}")
        raise
    finally:
        progress.close()
    out.parent.mkdir(parents=True, exist_ok=True)
    tuned = _tuned(problem, found, free)
    if armature:
        reasons.append(
            f"armature {armature}: the inertia that the log shows beyond the description"
        )
    if recorded and (saturation or armature):
        log = keep(whole, recorded, out).absolute()
        tuned = tuned.model_copy(update={"data": tuned.data.model_copy(update={"file": [log]})})
        again = f", recorded again with less dither, since {saturation}" * bool(saturation)
        reasons.append(f"log      {log}{again}")
    write_atomically(out, dump_scenario(tuned, out.parent).encode())

    verdict = found.chosen.verdict
    assert verdict is not None
    lines = [*reasons, "", *describe(verdict, found.rehearsal, scenario.period)]
    lines += [*describe_runs(found.rehearsal), *["\nverdict: unproven"] * bool(verdict.unproven)]
    lines += listed([], verdict.unproven, verdict.advice)
    print(*map(problem.headings.added_to, lines), f"\nwritten to {out}", sep="\n")
    return DataError.exit_status if strict and verdict.unproven else 0


def _require_writable(out: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in (".yaml", ".yml") or out.is_dir():
        raise InputError(f"--out: {out} must be a file that ends in .yaml")
    if out.exists() and not overwrite:
        raise InputError(
            f"--out: {out} exists; choose another name, or replace it with --overwrite"
        )


def _open_armature(problem: Problem, recordings: Mapping[str, Recording]) -> list[float]:
    """Saved data hold the accelerations of the description as it was, so it must stay."""
    scenario = problem.scenario
    is_fixed = scenario.robot.armature is not None or scenario.data.saved or scenario.data.record
    if problem.dynamics is None or is_fixed:
        return []
    return missing_armature(problem.dynamics, recordings)


def _may_add_edges(scenario: Scenario) -> bool:
    """A linear plant is built from its graph, saved data are marked with theirs, and a coupling
    on each edge would spread to the new ones."""
    on_each_edge = any(coupling.each_edge for coupling in scenario.couplings)
    fixed = on_each_edge or scenario.data.saved is not None
    return (
        scenario.plant.kind in ("external", "andes", "mujoco", "batteries", "feeder") and not fixed
    )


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


def _tuned(problem: Problem, found: Tuning, free: Collection[str]) -> Scenario:
    """Keys that only make a loop gentler are left out where it needs none of that."""
    scenario, settings, network = problem.scenario, found.chosen.settings, problem.network
    chosen = {key: value_of(settings, key) for key in free}
    chosen = {k: own for k, own in chosen.items() if k not in GENTLE or own != getattr(Settings, k)}
    given, subsystems = problem.dead_times_given(), dict(scenario.subsystems)
    late = {name: steps for name, steps in settings.dead_times if name not in given}
    driven = {settings.dead_time(name) for name, size in network.sizes.items() if size.inputs}
    if late and len(driven) == 1:
        chosen["dead_time"], late = driven.pop(), {}
    for name, steps in late.items():
        own = subsystems.get(name, Subsystem())
        controller = own.controller.model_copy(update={"dead_time": steps})
        subsystems[name] = own.model_copy(update={"controller": controller})
    for name, needs in _needs(problem, found).items():
        subsystems[name] = subsystems.get(name, Subsystem()).model_copy(update={"needs": needs})
    changes: dict[str, object] = {"controller": scenario.controller.model_copy(update=chosen)}
    if subsystems:
        changes["subsystems"] = subsystems
    if found.edges:
        edges = scenario.topology.edges + [(edge.source, edge.driven) for edge in found.edges]
        changes["topology"] = scenario.topology.model_copy(update={"edges": edges})
    return scenario.model_copy(update=changes)


def _needs(problem: Problem, found: Tuning) -> dict[str, list[str]]:
    """Those that a subsystem acts on, and that have a limit but no input to keep it with."""
    network, given = found.search.network, problem.scenario.subsystems
    limited = {
        term.subsystem
        for own in network.couplings
        if own.limited
        for term in own.terms
        if term.kind == "x"
    } | {name for name, own in problem.objectives.items() if own.limits_states}
    passive = {name for name in limited if not network.sizes[name].inputs}
    needs = {
        name: network.ordered(passive.intersection(network.graph.successors(name)))
        for name, size in network.sizes.items()
        if size.inputs and given.get(name, Subsystem()).needs is None
    }
    return {name: own for name, own in needs.items() if own}


def _reasons(problem: Problem, found: Tuning, free: Collection[str]) -> Iterator[str]:
    chosen, trials = found.chosen, found.search.trials
    yield (
        f"Simulated {len(trials)} settings. These do best over {len(chosen.costs)} models that the "
        f"log allows, with {chosen.messages:,.0f} messages a step.\nBeside each is what its "
        "nearest alternatives do.\n"
    )
    for key in LADDERS:
        value = value_of(chosen.settings, key)
        others = found.search.alternatives(chosen, key) if key in free else []
        texts = [f"{_shown(value_of(o.settings, key))}: {_against(o, chosen)}" for o in others]
        default = "the only choice" if key in free else "as the scenario gives it"
        head = f"{key:<{max(map(len, LADDERS))}}  {_shown(value):<5} "
        yield head + f"\n{'':{len(head)}}".join(texts or [default])
    for name, steps in chosen.settings.dead_times[:_MOST_LINES]:
        yield f"dead_time {steps} for {name}"
    for name, needs in list(_needs(problem, found).items())[:_MOST_LINES]:
        yield f"needs    {name} falls back without {', '.join(needs)}"
    for edge in found.edges[:_MOST_LINES]:
        yield (
            f"edge     {edge.source} -> {edge.driven} cuts the one-step error from "
            f"{edge.before:.0%} to {edge.after:.0%} of the change"
        )
    if len(found.edges) > _MOST_LINES:
        yield f"edge     and {len(found.edges) - _MOST_LINES} more"


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _against(other: Trial, chosen: Trial) -> str:
    if other.failure is not None:
        return other.failure.partition(";")[0]
    percent = round(100 * (other.cost / chosen.cost - 1), 0) + 0.0 if chosen.cost else 0.0
    text = f"cost {percent:+.0f}%, {other.messages:,.0f} messages"
    if other.verdict and chosen.verdict and other.verdict.margin < chosen.verdict.margin:
        text += ", less margin"
    return text
