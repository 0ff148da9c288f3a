"""SunSpec's published models: where a point lies in its model, and where a model on a device."""

import difflib
import importlib.util
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

from d3lmpc_core.errors import InputError
from d3lmpc_node.hardware.modbus import INSTALL
from d3lmpc_node.hardware.modbus.registers import Register

BASES = (40000, 0, 50000)
_MARK = [0x5375, 0x6E53]  # "SunS"
_END_OF_CHAIN = (0xFFFF, 0)
_LAST_ADDRESS = 0xFFFF
_NAME = re.compile(r"(?P<model>\d+)\.(?:(?P<instance>\d+)\.)?(?P<path>.+)")
_NO_NUMBERS = ("string", "pad", "ipaddr", "ipv6addr", "eui48")
# From an address and a count to the words, or to None where the device refuses them.
Reader = Callable[[int, int], list[int] | None]


class Model(NamedTuple):
    """A model on a device. `start` is the address of its ID, and `end` that of its last word."""

    number: int
    start: int
    end: int


@dataclass(frozen=True)
class Point:
    """`offset` and `factor_offset` count from the model's ID, and `instance` from 1."""

    name: str
    model: int
    offset: int
    size: int
    kind: str
    factor_offset: int | None
    fixed_scale: float
    units: str
    writable: bool
    symbols: Mapping[str, int]
    instance: int = 1
    # The words from one repetition of its group to the next, if that repeats.
    stride: int = 0

    @property
    def is_number(self) -> bool:
        return self.kind not in _NO_NUMBERS

    def register(self, start: int, unit: int, scale: float = 1.0, offset: float = 0.0) -> Register:
        """The point in a model that begins at the address `start`."""
        signed = self.kind.startswith("int") or self.kind == "sunssf"
        whole = f"{'int' if signed else 'uint'}{16 * self.size}"
        return Register(
            start + self.offset,
            unit,
            type=self.kind if self.kind.startswith("float") else whole,
            scale=scale * self.fixed_scale,
            scale_factor=None if self.factor_offset is None else start + self.factor_offset,
            offset=offset,
            not_implemented=[0] if self.kind.startswith("acc") else None,
            point=self.name,
        )


def is_installed() -> bool:
    return importlib.util.find_spec("sunspec2") is not None


def find_point(name: str) -> Point:
    """`701.Hz`, `203.2.W` in the second model 203, or `160.module.2.DCW` in a repeating group."""
    if not is_installed():
        raise InputError(f"the SunSpec point {name} needs pysunspec2: {INSTALL}")
    parts = _NAME.fullmatch(name)
    if parts is None or not (points := _points(int(parts["model"]))):
        raise InputError(f"{name} is in no published SunSpec model; give its address and type")
    path, repetition = parts["path"], 1
    if numbered := re.fullmatch(r"([^.]+)\.(\d+)\.([^.]+)", path):
        path, repetition = f"{numbered[1]}.1.{numbered[3]}", int(numbered[2])
    instance = int(parts["instance"] or 1)
    if not (instance and repetition):
        raise InputError(f"{name}: models and groups are counted from 1")
    if path not in points:
        known = {own.lower(): point.name for own, point in points.items() if point.is_number}
        close = difflib.get_close_matches(path.lower(), known, n=1, cutoff=0)
        raise InputError(f"SunSpec has no point {name}; did you mean {known[close[0]]}?")
    point = points[path]
    if not point.is_number:
        raise InputError(f"{name} is no number, but of type {point.kind}")
    shift = (repetition - 1) * point.stride
    factor = point.factor_offset
    # A scale factor within a repeating group repeats with it.
    if factor is not None and any(p.offset == factor and p.stride for p in points.values()):
        factor += shift
    offset = point.offset + shift
    return replace(point, name=name, offset=offset, factor_offset=factor, instance=instance)


def point_at(chain: Sequence[Model], address: int) -> tuple[Point, Model] | None:
    """The published point that has a word at this address of a device."""
    for model in (model for model in chain if model.start <= address <= model.end):
        for point in _points(model.number).values():
            if 0 <= address - model.start - point.offset < point.size and point.is_number:
                return point, model
    return None


def has_mark(read: Reader, base: int) -> bool:
    return read(base, len(_MARK)) == _MARK


def walk(read: Reader, base: int) -> list[Model]:
    """The models that follow the mark at `base`."""
    chain, start = [], base + len(_MARK)
    while start < _LAST_ADDRESS and (header := read(start, 2)) and header[0] not in _END_OF_CHAIN:
        chain.append(Model(header[0], start, min(start + 1 + header[1], _LAST_ADDRESS)))
        start = chain[-1].end + 1
    return chain


@cache
def _points(model: int) -> dict[str, Point]:
    """The points whose place does not depend on the device, by their path within the model."""
    # Not pysunspec2's own look-up, which prefers a file in the current folder.
    file = resources.files("sunspec2") / "models" / "json" / f"model_{model}.json"
    if not file.is_file():
        return {}
    placed = list(_placed(json.loads(file.read_bytes())["group"], "", 0))
    offsets = {path: offset for path, offset, _, _ in placed}
    points = {}
    for path, offset, stride, given in placed:
        factor, group = given.get("sf", 0), path.removesuffix(given["name"])
        points[path] = Point(
            f"{model}.{path}",
            model,
            offset,
            given["size"],
            given["type"],
            offsets.get(f"{group}{factor}", offsets.get(factor)),
            1.0 if isinstance(factor, str) else 10.0**factor,
            given.get("units", "").strip(),
            # A group's points may have to be written together.
            given.get("access") == "RW" and not group,
            {symbol["name"]: symbol["value"] for symbol in given.get("symbols", ())},
            stride=stride,
        )
    return points


def _placed(group: Any, path: str, offset: int) -> Iterator[tuple[str, int, int, Any]]:
    """Each point's path, offset, stride and definition."""
    stride = _size(group) if "count" in group else 0
    for point in group.get("points", ()):
        yield path + point["name"], offset, stride, point
        offset += point["size"]
    for inner in group.get("groups", ()):
        repeats = "count" in inner
        if inner.get("groups") or (repeats and inner is not group["groups"][-1]):
            return
        yield from _placed(inner, f"{path}{inner['name']}.{'1.' * repeats}", offset)
        offset += _size(inner)


def _size(group: Any) -> int:
    return sum(point["size"] for point in group["points"])
