"""Tells a run's launch arguments from those of the launch files around it.

`launch` keeps all arguments in one table, and an included file leaves its own there. It has no
call that says who set one, so the way from the top file to the run is read off the call stack.
"""

import inspect
import logging
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from launch import LaunchContext
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, SetLaunchConfiguration
from launch.utilities import perform_substitutions, visit_all_entities_and_collect_futures

from d3lmpc.scenario.arguments import described_arguments
from d3lmpc.scenario.base import Section
from d3lmpc.scenario.schema import Scenario


class ShownArgument(DeclareLaunchArgument):  # type: ignore[misc]
    """Its default is only shown. If it were set, it would override scenario keys."""

    def execute(self, context: LaunchContext) -> None:
        return None


class _Level(NamedTuple):
    """An action that is being carried out, and those that it gave rise to."""

    action: Any
    children: list[Any]

    @property
    def is_include(self) -> bool:
        return isinstance(self.action, IncludeLaunchDescription)


def own_arguments(context: LaunchContext) -> dict[str, str]:
    """Those that are meant for the run which is being started.

    An argument of an include, or of the command line, is passed down unless the included file
    declares one of that name. Within the run's own file, all that is set counts. So does a key
    such as `limits.u_max` in any file above, since that name can mean nothing else.
    """
    table, levels = context.launch_configurations, _levels()
    includes = [depth for depth, level in enumerate(levels) if level.is_include]
    # With no include on the way, as after a timer, it is not known who set what.
    found = {} if includes else {name: table[name] for name in table if _is_argument(name)}
    for depth, level in enumerate(levels if includes else ()):
        is_near = depth >= includes[-1]
        claimed = set(_declared(level.children)) if level.is_include else set()
        for name, child in _named(level.children, context):
            is_set = isinstance(child, SetLaunchConfiguration) and name not in claimed
            if name not in table or not (_is_argument(name) or _is_plain_key(name)):
                continue
            if is_set and level.is_include and not is_near:
                # Another include may have overwritten it since.
                found[name] = perform_substitutions(context, child.value)
            elif (is_set and is_near) or "." in name:
                found[name] = table[name]
    if others := [name for name in table if _is_argument(name) and name not in found]:
        logging.getLogger("d3lmpc").info(
            "ignoring %s of other launch files; to use one, pass it to the include of this run",
            ", ".join(others),
        )
    return {name: value for name, value in found.items() if value != ""}


def _levels() -> list[_Level]:
    """From the top file down."""
    frames = [own.frame for own in reversed(inspect.stack(context=0))]
    visits = (
        f.f_locals for f in frames if f.f_code is visit_all_entities_and_collect_futures.__code__
    )
    return [_Level(own.get("entity"), list(own.get("sub_entities") or ())) for own in visits]


def _named(actions: Iterable[Any], context: LaunchContext) -> Iterator[tuple[str, Any]]:
    for action in actions:
        if isinstance(action, DeclareLaunchArgument):
            yield action.name, action
        elif isinstance(action, SetLaunchConfiguration):
            yield perform_substitutions(context, action.name), action


def _declared(actions: Iterable[Any]) -> Iterator[str]:
    for action in actions:
        if isinstance(action, DeclareLaunchArgument) and not isinstance(action, ShownArgument):
            yield action.name
        yield from _declared(action.describe_sub_entities())


def _is_argument(name: str) -> bool:
    section, dot, _ = name.partition(".")
    return name in described_arguments() or bool(dot and section in Scenario.model_fields)


def _is_plain_key(name: str) -> bool:
    """One that is in no section, such as `period`."""
    field = Scenario.model_fields.get(name)
    return field is not None and not isinstance(field.default, Section)
