"""Between numbers and the 16-bit words of Modbus registers."""

import math
import struct
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

_FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
_LARGEST_FLOAT = {"float32": 3.4028234663852886e38, "float64": sys.float_info.max}
_LARGEST_EXPONENT = 10
_MOST_WORDS_A_READ = 125


class DeviceError(Exception):
    """A device gave no usable answer."""


class UnsupportedError(DeviceError):
    """It will give no other, however often it is asked."""


class Place(NamedTuple):
    unit: int
    table: str
    address: int


Words = Mapping[Place, int]


@dataclass(frozen=True)
class Register:
    """value = raw · scale · 10^SF + offset, where SF is the register at `scale_factor`."""

    address: int
    unit: int = 1
    table: str = "holding"
    type: str = "int16"
    word_order: str = "big"
    scale: float = 1.0
    scale_factor: int | None = None
    offset: float = 0.0
    not_implemented: Sequence[int] | None = None
    # The SunSpec point, if it was given by name.
    point: str | None = None
    # The least and the greatest value that mean anything to the device, such as 0 and 100%.
    bounds: tuple[float, float] = (-math.inf, math.inf)

    @property
    def label(self) -> str:
        return self.point or f"register {self.address}"

    @property
    def places(self) -> list[Place]:
        count = struct.calcsize(_FORMATS[self.type]) // 2
        return [Place(self.unit, self.table, self.address + k) for k in range(count)]

    @property
    def factor_places(self) -> list[Place]:
        if self.scale_factor is None:
            return []
        return [Place(self.unit, self.table, self.scale_factor)]

    def own_words(self, words: Words) -> list[int]:
        return [words[place] for place in self.places]

    def raw(self, own_words: list[int]) -> float:
        packed = struct.pack(f">{len(own_words)}H", *self._ordered(own_words))
        raw: float = struct.unpack(_FORMATS[self.type], packed)[0]
        return raw

    def is_implemented(self, words: Words) -> bool:
        raw = self.raw(self.own_words(words))
        return math.isfinite(raw) and not self._is_sentinel(raw)

    def decode(self, words: Words) -> float:
        if not self.is_implemented(words):
            raise DeviceError(f'{self.label} reads "not implemented"')
        return float(self.raw(self.own_words(words)) * self.gain(words) + self.offset)

    def span(self, words: Words) -> tuple[float, float]:
        """The least and the greatest value that it holds."""
        least, most = sorted(raw * self.gain(words) + self.offset for raw in self._range())
        return max(least, self.bounds[0]), min(most, self.bounds[1])

    def is_within_bounds(self, value: float) -> bool:
        low, high = self.bounds
        return low <= value <= high or math.isclose(value, low) or math.isclose(value, high)

    def encode(
        self, value: float, words: Words, low: float = -math.inf, high: float = math.inf
    ) -> tuple[list[int], float, bool]:
        """The words nearest to `value`, the value that they stand for, and whether it fitted.

        Rounding does not carry a value across `low` or `high`.
        """
        gain, (least, most) = self.gain(words), self._range()
        exact = (min(max(value, self.bounds[0]), self.bounds[1]) - self.offset) / gain
        raw = min(max(exact, least), most)
        fits = abs(raw - exact) <= 0.5 and self.is_within_bounds(value)
        if self.type not in _LARGEST_FLOAT:
            slack = 1e-6 * abs(gain)
            raw = min(
                (math.floor(raw), math.ceil(raw)),
                key=lambda whole: (
                    not low - slack <= whole * gain + self.offset <= high + slack,
                    abs(whole - exact),
                ),
            )
        packed = struct.pack(_FORMATS[self.type], raw)
        written = struct.unpack(_FORMATS[self.type], packed)[0] * gain + self.offset
        return self._ordered(list(struct.unpack(f">{len(packed) // 2}H", packed))), written, fits

    def _ordered(self, words: list[int]) -> list[int]:
        return words if self.word_order == "big" else words[::-1]

    def _range(self) -> tuple[float, float]:
        if self.type in _LARGEST_FLOAT:
            return -_LARGEST_FLOAT[self.type], _LARGEST_FLOAT[self.type]
        count = 2 ** (16 * len(self.places))
        least = 0 if self.type.startswith("u") else -count // 2
        most = least + count - 1
        return least + self._is_sentinel(least), most - self._is_sentinel(most)

    def _is_sentinel(self, raw: float) -> bool:
        marks, count = self.not_implemented, 2 ** (16 * len(self.places))
        if self.type in _LARGEST_FLOAT:
            return raw in (marks or ())
        if marks is None:
            # SunSpec's marks: 0xFFFF for a uint16, 0x8000 for an int16, and so on.
            marks = [count - 1 if self.type.startswith("u") else count // 2]
        # Manuals give a signed mark either way: -32768 or 0x8000.
        return any((raw - mark) % count == 0 for mark in marks)

    def gain(self, words: Words) -> float:
        """The value of one count."""
        for place in self.factor_places:
            if place not in words:
                raise DeviceError(f"the scale factor in register {place.address} cannot be read")
            name = self.point and f"the scale factor of {self.point}"
            exponent = Register(place.address, place.unit, place.table, point=name).decode(words)
            if abs(exponent) > _LARGEST_EXPONENT:
                raise DeviceError(f"register {place.address} does not hold a scale factor")
            return self.scale * math.pow(10, exponent)
        return self.scale


def blocks(values: Iterable[list[Place]], models: Sequence[list[Place]] = ()) -> list[list[Place]]:
    """Runs of adjacent words, one request each. A device may refuse any address between them,
    except within one of its SunSpec `models`, each given by its first and its last word.

    The words of one value stay in one run, or the value could change between its halves.
    """
    runs: list[list[Place]] = []
    for words in sorted(filter(None, values)):
        if runs:
            first, last = runs[-1][0], runs[-1][-1]
            touches = words[0] <= last._replace(address=last.address + 1)
            in_one_model = any(start <= last and words[0] <= end for start, end in models)
            addresses = range(first.address, max(last, words[-1]).address + 1)
            if (touches or in_one_model) and len(addresses) <= _MOST_WORDS_A_READ:
                runs[-1] = [first._replace(address=address) for address in addresses]
                continue
        runs.append(words)
    return runs
