"""Tells a run's launch arguments from those of the launch files around it.

`launch` keeps all arguments in one table, and an included file leaves its own there. It has no
call that says who set one, so the way from the top file to the run is read off the call stack.
"""

import inspect
import logging
from collections.abc import Iterable, Iterator, Sequence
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
    done: Sequence[Any]
    current: Any

    @property
    def is_include(self) -> bool:
        return isinstance(self.action, IncludeLaunchDescription)


def own_arguments(context: LaunchContext) -> dict[str, str]:
    """Those that are meant for the run which is being started.

    All that the run's own file declares or sets counts, and so does a key such as `limits.u_max`
    in any file above. An argument of an include, or of the command line, is passed down unless
    the included file declares one of that name.
    """
    table, levels = context.launch_configurations, _levels()
    known = {name: value for name, value in table.items() if _is_argument(name)}
    includes = [depth for depth, level in enumerate(levels) if level.is_include]
    # With no include on the way, as after a timer, it is not known who set what.
    found = {} if includes else dict(known)
    for depth, level in enumerate(levels if includes else ()):
        is_own = depth >= includes[-1]
        claimed = set(_declared([level.current])) if level.is_include else None
        for name, child in _named(level.done, context):
            is_passed = claimed is not None and name not in claimed and name in table
            if is_passed and (name in known or _is_plain_key(name)):
                # Further up, another include may have overwritten it since.
                found[name] = table[name] if is_own else perform_substitutions(context, child.value)
            elif name in known and (is_own or "." in name):
                found[name] = table[name]
    if others := [name for name in known if name not in found]:
        logging.getLogger("d3lmpc").info(
            "ignoring %s of other launch files; to use one, pass it to the include of this run",
            ", ".join(others),
        )
    return {name: value for name, value in found.items() if value != ""}


def _levels() -> list[_Level]:
    """From the top file down."""
    levels = []
    for frame, *_ in reversed(inspect.stack(context=0)):
        if frame.f_code is not visit_all_entities_and_collect_futures.__code__:
            continue
        if "sub_entity" in (own := frame.f_locals):
            children, current = own["sub_entities"], own["sub_entity"]
            # To read a generator would take its actions away from `launch`.
            done = children[: children.index(current)] if isinstance(children, Sequence) else ()
            levels.append(_Level(own["entity"], done, current))
    return levels


def _named(actions: Iterable[Any], context: LaunchContext) -> Iterator[tuple[str, Any]]:
    for action in actions:
        if _declares(action):
            yield action.name, action
        elif isinstance(action, SetLaunchConfiguration):
            yield perform_substitutions(context, action.name), action


def _declared(actions: Iterable[Any]) -> Iterator[str]:
    for action in actions:
        if _declares(action):
            yield action.name
        yield from _declared(action.describe_sub_entities())


def _declares(action: Any) -> bool:
    return isinstance(action, DeclareLaunchArgument) and not isinstance(action, ShownArgument)


def _is_argument(name: str) -> bool:
    section, dot, _ = name.partition(".")
    return name in described_arguments() or bool(dot and section in Scenario.model_fields)


def _is_plain_key(name: str) -> bool:
    """One that is in no section, such as `period`."""
    field = Scenario.model_fields.get(name)
    return field is not None and not isinstance(field.default, Section)
