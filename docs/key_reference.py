"""Writes reference/keys.md from the scenario's schema and the docstrings of its fields."""

import json
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from sphinx.pycode import ModuleAnalyzer

from d3lmpc.scenario.arguments import default_arguments, described_arguments
from d3lmpc.scenario.hardware import RegisterKeys
from d3lmpc.scenario.load import SHORT_ARGUMENTS, model_in
from d3lmpc.scenario.plant import KEYS_OF_KIND, Plant
from d3lmpc.scenario.schema import Scenario, Subsystem

PAGE = Path(__file__).parent / "reference" / "keys.md"
# Each section, with the page that explains it.
_SECTIONS = {
    "topology": "files.md#topology-files",
    "plant": "plants.md",
    "controller": "your-data.md",
    "cost": "goals.md",
    "limits": "goals.md",
    "reference": "goals.md#references",
    "schedule": "goals.md#schedules",
    "couplings": "goals.md#couplings",
    "data": "files.md",
    "ros": "ros.md",
    "joints": "hardware.md#joints",
    "topics": "robots.md#any-topic",
    "modbus": "modbus.md",
    "robot": "robots.md",
    "records": "deployment.md#disk-use",
}
_OPENING = """\
<!-- Written by `make docs` from the schema. Edit the docstrings in d3lmpc/scenario. -->
# Scenario keys

An unknown key is an error, and paths are relative to the scenario's file. Where a key is about
signals, it takes a number for all, or a list with an entry for each signal of one subsystem.
A key marked \\* can be overridden for one subsystem, as in
`subsystems: {s3: {limits: {u_max: 0.1}}}`.
"""
_HEAD = "| Key | Default | Meaning |\n|---|---|---|"
_BOUNDS = {"gt": "above", "ge": "at least", "le": "at most"}


def page() -> str:
    """A section that has no page in `_SECTIONS`, or a key that has no docstring, is an error."""
    sections = {name: model_in(own.annotation) for name, own in Scenario.model_fields.items()}
    plain = [name for name, model in sections.items() if model is None]
    parts = [_OPENING, *_table("Top level", "", _rows(Scenario, "", plain))]
    for name, model in sections.items():
        if model not in (None, Subsystem):
            text = f"See [{_title(_SECTIONS[name])}](../{_SECTIONS[name]})."
            parts += _table(name, text, _rows(model, f"{name}."))
    own = [name for name in Subsystem.model_fields if name not in sections]
    parts += _table(
        "subsystems",
        "These, beside the keys that are marked above:",
        _rows(Subsystem, "subsystems.NAME.", own),
    )
    text = "Each of `modbus.states`, `inputs`, `fallback` and `constants` takes these."
    parts += _table("A Modbus register", text, _rows(RegisterKeys, ""))
    text = "Any key above is an argument too, as in `limits.u_max:=0.3`."
    return "\n".join(parts + _table("Launch arguments", text, _arguments()))


def _table(heading: str, text: str, rows: Iterator[tuple[str, ...]]) -> list[str]:
    lines = (f"| {' | '.join(row)} |" for row in rows)
    return [f"## {heading}\n", *[f"{text}\n"] * bool(text), _HEAD, *lines, ""]


def _title(target: str) -> str:
    text = PAGE.parents[1].joinpath(target.partition("#")[0]).read_text(encoding="utf-8")
    return text.partition("\n")[0].removeprefix("# ")


def _rows(
    model: type[BaseModel], prefix: str, names: list[str] | None = None
) -> Iterator[tuple[str, ...]]:
    for name in model.model_fields if names is None else names:
        field = model.model_fields[name]
        meaning = [_docstring(model, name), _values(field), _kinds(name) if model is Plant else ""]
        mark = " *" * _can_be_overridden(prefix + name)
        yield f"`{prefix}{name}`{mark}", _default(field), " ".join(filter(None, meaning))
        if inner := model_in(field.annotation):
            # What all registers share is listed once.
            own = inner.__annotations__ if issubclass(inner, RegisterKeys) else inner.model_fields
            yield from _rows(inner, f"{prefix}{name}.", [] if inner is RegisterKeys else list(own))


def _docstring(model: type[BaseModel], name: str) -> str:
    owner = next(own for own in model.__mro__ if name in own.__annotations__)
    lines = ModuleAnalyzer.for_module(owner.__module__).find_attr_docs()[owner.__name__, name]
    return " ".join(lines).strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or value in ([], {}):
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`".replace('"', "")


def _values(field: FieldInfo) -> str:
    if len(choices := _choices(field.annotation)) > 1:
        return f"Choices: {', '.join(f'`{own}`' for own in choices)}."
    bounds = [
        f"{word} {getattr(rule, key):,.12g}"
        for key, word in _BOUNDS.items()
        for rule in field.metadata
        if hasattr(rule, key)
    ]
    return f"{' and '.join(bounds).capitalize()}." if bounds else ""


def _choices(annotation: Any) -> list[str]:
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        return list(inner)
    return [own for part in inner for own in _choices(part)] if origin is typing.Union else []


def _kinds(name: str) -> str:
    taking = [kind for kind, keys in KEYS_OF_KIND.items() if name in keys]
    others = [kind for kind in KEYS_OF_KIND if kind not in taking]
    opening, kinds = ("Only", taking) if len(taking) < len(others) else ("Not", others)
    return f"{opening} for {', '.join(f'`{own}`' for own in kinds)}." if kinds else ""


def _can_be_overridden(key: str) -> bool:
    section, _, name = key.partition(".")
    if (
        section not in Scenario.model_fields
        or (field := Subsystem.model_fields.get(section)) is None
    ):
        return False
    return not name or name in type(field.default).model_fields


def _arguments() -> Iterator[tuple[str, ...]]:
    for name, text in described_arguments().items():
        key = SHORT_ARGUMENTS[name][0] if name in SHORT_ARGUMENTS else None
        default = f"the scenario's `{key}`" if key else default_arguments(None)[name]
        yield f"`{name}:=`", default, text


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
