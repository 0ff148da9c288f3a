"""The launch arguments that concern the run and not the scenario."""

from collections.abc import Iterable, Mapping
from operator import attrgetter
from pathlib import Path

from pydantic import Field

from d3lmpc.scenario.base import Count, Section
from d3lmpc.scenario.load import SHORT_ARGUMENTS, load_scenario, suggestion, validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import InputError

# Up to so many subsystems, the rounds between two processes cost more than a second core saves.
SUBSYSTEMS_PER_PROCESS = 32


class Options(Section):
    out: Path | None = Field(None, description="The run's folder.")
    overwrite: bool = Field(False, description="Replace an earlier run in that folder.")
    processes: Count | None = Field(None, ge=1, description="Processes that host the controllers.")
    host: str | None = Field(None, description="Start only this host's share of the scenario.")


def described_arguments() -> dict[str, str]:
    own = {name: field.description or "" for name, field in Options.model_fields.items()}
    return {name: text for name, (_, text) in SHORT_ARGUMENTS.items()} | own


def default_arguments(source: str | None) -> dict[str, str]:
    """What each argument stands at unless it is given, for a scenario that may not be known yet."""
    own = {
        "out": "a new folder in runs/, or in records.folder",
        "overwrite": "false",
        "processes": f"one for each {SUBSYSTEMS_PER_PROCESS} subsystems, up to one per core",
        "host": "all hosts",
    }
    try:
        scenario = load_scenario(source, warn_if_empty=False) if source else None
    except InputError:
        # The launch itself will say what is wrong, unless its arguments mend it.
        scenario = None
    if scenario is None:
        return own | dict.fromkeys(SHORT_ARGUMENTS, "as in the scenario")
    if scenario.controller.solver != "fast":
        own["processes"] = "one per core"
    values = {name: attrgetter(key)(scenario) for name, (key, _) in SHORT_ARGUMENTS.items()}
    return own | {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in values.items()}


def split_arguments(words: Iterable[str]) -> dict[str, str]:
    """`name:=value` words by name. As with `ros2 launch`, the last of a name counts."""
    arguments = {}
    for word in words:
        name, separator, value = word.partition(":=")
        if not (name and separator and value):
            raise InputError(f"expected an argument of the form name:=value, not {word}")
        arguments[name] = value
    return arguments


def resolve(source: str, arguments: Mapping[str, str]) -> tuple[Problem, Options]:
    """Check a scenario with its launch arguments."""
    scenario, options = resolve_scenario(source, arguments)
    return Problem(scenario), options


def resolve_scenario(
    source: str, arguments: Mapping[str, str], warn_if_empty: bool = True
) -> tuple[Scenario, Options]:
    """As `resolve`, but without checking the keys against the network."""
    for name in arguments:
        if name not in described_arguments() and name.split(".")[0] not in Scenario.model_fields:
            raise InputError(f"unknown argument {name}; {suggestion(name, described_arguments())}")
    own = {name: value for name, value in arguments.items() if name in Options.model_fields}
    options = validated(Options, own, "argument")
    scenario = load_scenario(
        source, {k: v for k, v in arguments.items() if k not in own}, warn_if_empty
    )
    return scenario, options
