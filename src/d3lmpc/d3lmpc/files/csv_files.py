"""Rows of cells from a text file, however a spreadsheet or a logger separated them."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from d3lmpc.files.rolled import is_rolled, newest_text
from d3lmpc.files.text_files import read_text
from d3lmpc_core.errors import InputError

# The separator and the header are looked for in so many rows.
HEAD_ROWS = 200
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*"')
_LINE = re.compile(r".*\n|.+")
# "#3" is a label, and a lone "#" heads a column of row numbers.
_COMMENT = re.compile(r"#+(?![\d,;\t]) *|(?=```)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    # A comment is no data, but NumPy and many loggers write the header as one.
    comment: bool


class CsvFile:
    """Iterating gives the rows that are not blank, with their cells trimmed."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self.path, self._text = (
            path,
            (newest_text if is_rolled(path) else read_text)(path, most_bytes),
        )
        stated = re.match(r'"?sep=(.)"?\n', self._text, re.IGNORECASE)
        if stated:
            self._text = self._text[stated.end() - 1 :]
        self._separator = stated[1] if stated else self._likeliest_separator()

    @property
    def cells_may_hold_commas(self) -> bool:
        return ('"' if self._separator == "," else ",") in self._text

    def __iter__(self) -> Iterator[Row]:
        comment, line = None, 1

        def uncommented() -> Iterator[str]:
            nonlocal comment
            for text in self._lines():
                comment = _COMMENT.match(text)
                text = text[comment.end() :].replace('"', "") if comment else text
                yield text.replace("\t", " ") if self._separator == " " else text

        reader = csv.reader(
            uncommented(), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    yield Row(line, cells, comment is not None)
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: check the quotes ({error})") from None

    def _lines(self) -> Iterator[str]:
        return (match[0] for match in _LINE.finditer(self._text))

    def _likeliest_separator(self) -> str:
        """The one that cuts the most lines into equally many cells, or else spaces."""
        lines = (line for line in self._lines() if line.strip() and not _COMMENT.match(line))
        head = _QUOTED.sub("", "".join(islice(lines, HEAD_ROWS))).splitlines()

        def agreeing(separator: str) -> int:
            counts = Counter(line.count(separator) for line in head if separator in line)
            return max(counts.values(), default=0)

        # In a tie the comma loses, since it may be the decimal mark.
        best = max("\t;|,", key=agreeing)
        in_most_lines = 2 * sum(best in line for line in head) >= len(head)
        return best if in_most_lines or agreeing(best) >= agreeing(" ") else " "


@lru_cache(2**16)
def folded(heading: str) -> str:
    """A heading without the differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())
