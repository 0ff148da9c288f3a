"""What every kind of file gives: columns of cells under headings."""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from d3lmpc.files.tables.cells import NUMBER, Cell, Form, parse
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

MOST_BYTES, MOST_NUMBERS = 2**29, 100_000_000
Parser = Callable[[str], Cell]


@dataclass(frozen=True, eq=False)
class Column:
    """Cell k has `numbers[k]`, written in the form `forms[codes[k]]`."""

    numbers: Floats
    codes: Any
    forms: Sequence[Form]

    def __getitem__(self, rows: Ints | Mask | slice) -> "Column":
        return Column(self.numbers[rows], self.codes[rows], self.forms)

    @cached_property
    def forms_in_use(self) -> dict[int, Form]:
        return {code: self.forms[code] for code in np.unique(self.codes).tolist()}

    def each(self, function: Callable[[Form], Any]) -> Any:
        """An array of what the function gives for each cell's form."""
        results = np.array([function(form) for form in self.forms_in_use.values()])
        return results[np.searchsorted(list(self.forms_in_use), self.codes)]

    def with_forms(self, words: Any, change: Callable[[Form, str], Form]) -> "Column":
        """With each cell's form changed by its own one of the `words`."""
        distinct, index = np.unique(words, return_inverse=True)
        pairs, codes = np.unique(index * len(self.forms) + self.codes, return_inverse=True)
        both = (divmod(pair, len(self.forms)) for pair in pairs.tolist())
        forms = [change(self.forms[code], str(distinct[word])) for word, code in both]
        return Column(self.numbers, codes, forms)

    def of_kind(self, *kinds: str) -> Mask:
        return np.asarray(self.each(lambda form: form.kind in kinds), np.bool_)

    def is_mostly(self, *kinds: str) -> bool:
        """Of the cells that hold anything."""
        filled = ~self.of_kind("blank", "absent", "missing")
        return bool(2 * self.of_kind(*kinds).sum() > filled.sum())

    def text(self, row: int) -> str:
        """A cell, about as it was written."""
        number, form = self.numbers[row], self.forms[self.codes[row]]
        if form.kind == "number":
            digits = format(number, ".3f" if form.doubtful else ".15g")
            return f"{digits.replace('.', form.mark or '.')} {form.text}".strip()
        return "a time" if form.kind in ("stamp", "clock") else form.text


class ColumnBuilder:
    def __init__(self, parser: Parser = parse, plain: bool = False) -> None:
        """If the cells are `plain`, their decimal marks cannot be in doubt."""
        self._parser, self._plain = parser, plain
        self._numbers, self._codes, self._forms = array("d"), array("i"), {NUMBER: 0}

    def extend(self, cells: Sequence[str | Cell]) -> None:
        if self._plain:
            try:
                self._numbers.extend(array("d", map(float, cells)))  # type: ignore[arg-type]
                self._codes.frombytes(bytes(self._codes.itemsize * len(cells)))
                return
            except (TypeError, ValueError):
                pass
        for cell in cells:
            number, form = self._parser(cell) if isinstance(cell, str) else cell
            self._numbers.append(number)
            self._codes.append(self._forms.setdefault(form, len(self._forms)))

    def column(self) -> Column:
        codes = np.frombuffer(self._codes, np.intc)
        return Column(np.frombuffer(self._numbers), codes, list(self._forms))


class Columns(NamedTuple):
    """`lines` has the number by which the user finds each row."""

    lines: Ints
    at: dict[int, Column]


class Table(ABC):
    """`headings` is empty if it has none. `labels` are the names of its file and its sheet."""

    name: str
    labels: tuple[str, ...]
    headings: Sequence[str]
    width: int
    # Of a row below the header.
    units: Sequence[str] = ()
    row_word = "row"
    # Why else a column may be empty.
    if_empty = ""

    @abstractmethod
    def read(self, places: Sequence[int], rows: int | None = None) -> Columns:
        """These columns, counted from 0, in the first so many rows or in all."""

    def heading(self, place: int) -> str:
        return self.headings[place] if place < len(self.headings) else ""
