"""The registers of a SunSpec device, laid out by pysunspec2."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

from sunspec2.device import Model

BASE = 40000
_MARK, _END = b"SunS", b"\xff\xff\x00\x00"


class SunSpecImage:
    """`words` begin at `BASE`. A point such as `image["701.Hz"]` is an integer as it is stored.

    The points that get no value read as "not implemented".
    """

    def __init__(self, models: Sequence[int], values: Mapping[str, int | str]) -> None:
        content = _MARK
        self._points: dict[str, tuple[int, Any]] = {}
        for number in models:
            model = Model(number)
            for name, point in model.points.items():
                self._points[f"{number}.{name}"] = len(content) // 2 + point.offset, point
                if f"{number}.{name}" in values:
                    point.value = values[f"{number}.{name}"]
            content += model.get_mb()
        self.words = _words(content + _END)

    def address(self, name: str) -> int:
        return BASE + self._points[name][0]

    def __getitem__(self, name: str) -> int:
        start, point = self._points[name]
        own = self.words[start : start + point.len]
        return int(point.info.data_to(struct.pack(f">{len(own)}H", *own)))

    def __setitem__(self, name: str, value: int) -> None:
        start, point = self._points[name]
        self.words[start : start + point.len] = _words(point.info.to_data(value, 2 * point.len))


def _words(content: bytes) -> list[int]:
    return list(struct.unpack(f">{len(content) // 2}H", content))
