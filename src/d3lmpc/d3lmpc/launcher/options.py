"""The launch arguments that concern the run and not the scenario."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from pydantic import Field

from d3lmpc.scenario.base import Count, Section
from d3lmpc.scenario.load import SHORT_ARGUMENTS, load_scenario, suggestion, validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import InputError


class Options(Section):
    out: Path | None = Field(None, description="The run's folder; by default a new one in runs/.")
    overwrite: bool = Field(False, description="Replace an earlier run in that folder.")
    processes: Count | None = Field(
        None, ge=1, description="Processes that host the controllers; by default one per core."
    )
    host: str | None = Field(None, description="Start only this host's share of the scenario.")


def described_arguments() -> dict[str, str]:
    own = {name: field.description or "" for name, field in Options.model_fields.items()}
    return {name: text for name, (_, text) in SHORT_ARGUMENTS.items()} | own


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
    for name in arguments:
        if name not in described_arguments() and name.split(".")[0] not in Scenario.model_fields:
            raise InputError(f"unknown argument {name}; {suggestion(name, described_arguments())}")
    own = {name: value for name, value in arguments.items() if name in Options.model_fields}
    options = validated(Options, own, "argument")
    scenario = load_scenario(source, {k: v for k, v in arguments.items() if k not in own})
    return Problem(scenario), options
