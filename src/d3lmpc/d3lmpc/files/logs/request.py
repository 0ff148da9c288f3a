"""What is asked of a log, and what each kind of log answers."""

import difflib
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from d3lmpc.files.logs.series import Mapped, Series
from d3lmpc.files.logs.values import Missing
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network
from d3lmpc_core.topics import DEFAULT_NAMESPACE


class Request(NamedTuple):
    """`mapped` is `data.columns`. The `optional` subsystems may have no signals."""

    network: Network
    period: float
    mapped: Mapped
    missing: Missing = ()
    hold: bool = False
    resample: bool = False
    input_shift: int = 0
    namespace: str = DEFAULT_NAMESPACE
    optional: Collection[str] = ()

    @property
    def measured(self) -> list[str]:
        return [s for name in self.network.names for s in self.network.measured_signals(name)]

    @property
    def signals(self) -> list[str]:
        """The measured ones, and then the inputs."""
        network = self.network
        return self.measured + [s for name in network.names for s in network.input_signals(name)]

    def require_known_signals(self) -> None:
        known = ["time", *self.signals]
        if unknown := self.mapped.keys() - set(known):
            key = min(unknown)
            close = difflib.get_close_matches(key, known, n=1, cutoff=0)[0]
            raise InputError(
                f"data.columns: the network has no signal {key}; the nearest is {close}"
            )


class Log(Protocol):
    """A table or a bag. `label` is the name of its file or its sheet."""

    name: str
    label: str
    lacks_time: bool

    def series(self, signals: Sequence[str]) -> dict[str, Series]:
        """Those of the signals that it has values of."""

    def offered(self) -> dict[str | int, Series]:
        """All that it has, each by what `data.columns` would call it."""

    def lack(self, signals: Sequence[str]) -> str:
        """Why `series` gave none of these, and on a second line how to name them."""
