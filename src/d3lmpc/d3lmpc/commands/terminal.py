"""Tables in a terminal. What devices and nodes say is shown as text, and never obeyed."""

import io
import sys

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

# In a file or a pipe, no line is folded.
_WIDTH_OF_A_FILE = 1000


def console() -> Console:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    width = None if sys.stdout.isatty() else _WIDTH_OF_A_FILE
    return Console(width=width, markup=False, emoji=False, highlight=False)


def plain(text: str, style: str = "") -> Text:
    return Text("".join(c if c.isprintable() else " " for c in text), style)


def table(*headings: str) -> Table:
    return Table(
        *headings, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
