"""The `data` section: where the signals to learn from come from."""

import logging
import math
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from d3lmpc.files.logs.episodes import Logged, read_logs
from d3lmpc.files.logs.request import Request
from d3lmpc.files.logs.series import Mapped, MissingSignalsError
from d3lmpc.files.rolled import parts
from d3lmpc.files.tables.cells import parse
from d3lmpc.scenario.base import Count, File, Numbers, Section, Seed
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import no_recording
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.parts import without
from d3lmpc_core.topics import DEFAULT_NAMESPACE

_log = logging.getLogger("d3lmpc")
LOG, TRAJECTORY = "log.csv", "trajectory.csv"
_OF_A_LOG = ("columns", "hold", "input_shift", "missing", "resample")


class Exciting(Section):
    """How one subsystem is excited while the stack records."""

    dither: Numbers = None
    """The greatest random excitation of each input. By default 1, but it must be given with a
    bridge, and to relearn."""
    feedback: Numbers = None
    """The gain that holds the plant while it is recorded, and in a fallback: a matrix with a row
    per input and a column per state, or a list for one input. With `robot.description`, by default
    a PD law."""
    abort_min: Numbers = None
    """Recording stops when a state falls below this."""
    abort_max: Numbers = None
    """Recording stops when a state rises above this."""


def _column(value: Any) -> Any:
    is_heading = isinstance(value, str) and value.strip()
    if not (value is None or is_heading or (type(value) is int and value >= 1)):
        raise ValueError(
            f"expected a heading in quotes, or a column's number counted from 1, not {value!r:.60}"
        )
    return value


def _code(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number, or a word in quotes, not {value!r:.60}")
    # A number counts however a cell writes it.
    number, form = parse(str(value).strip())
    return number if form.kind == "number" and math.isfinite(number) else str(value)


def _all_given(columns: Mapped) -> Mapped:
    for signal, column in columns.items():
        if column is None and signal != "time":
            raise ValueError(f"there is no column for {signal}")
    return columns


_Columns = Annotated[
    dict[str, Annotated[str | int | None, BeforeValidator(_column)]], AfterValidator(_all_given)
]


class Columns(Section):
    """The key by itself, for data frames."""

    columns: _Columns


class Data(Exciting):
    file: list[File] | None = Field(None, min_length=1)
    """A log or a bag, or a list of them. Those with all signals are episodes, and the others are
    joined by time. A run's folder counts as further evidence."""
    columns: _Columns = Field(default_factory=dict)
    """For a signal or `time`: a heading, a name in a long table, or a column's number from 1. For a
    bag, a topic and a field. By default each signal's own name."""
    input_shift: Count = Field(0, ge=-100, le=100)
    """Rows by which the inputs are logged late."""
    resample: bool = False
    """Bring a faster log to `period`."""
    hold: bool = False
    """Values are logged only on change, so each holds until the next."""
    missing: list[Annotated[float | str, BeforeValidator(_code)]] | None = None
    """Numbers or words that mean "no reading", as in `[-127, Bad]`."""
    record: bool = False
    """Excite an external plant, and learn from that. A simulated plant is recorded without it."""
    samples: Count | None = Field(None, ge=2, le=1_000_000)
    """Steps to record. By default enough for the largest neighbourhood."""
    seed: Seed = 0
    """Draws the excitation."""
    saved: File | None = None
    """A folder that keeps each subsystem's recording. A run that finds it filled does not record
    again."""

    @field_validator("file", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        if not isinstance(value, str | Path | list | None):
            raise ValueError(f"expected a path or a list of paths, not {value!r:.60}")
        return [value] if isinstance(value, str | Path) else value

    @field_validator("missing", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple | None) else [value]

    @model_validator(mode="after")
    def _log_keys_fit(self) -> Self:
        if self.file is None and (given := [key for key in _OF_A_LOG if getattr(self, key)]):
            raise ValueError(f"{given[0]} describes a log, so give data.file too")
        if self.file is not None and len(set(self.file)) < len(self.file):
            raise ValueError("file lists a log twice")
        return self

    @property
    def runs(self) -> list[Path]:
        """The entries of `file` that are folders of earlier runs."""
        return [path for path in self.file or () if parts(path / TRAJECTORY)]

    def read(
        self,
        network: Network,
        period: float,
        namespace: str = DEFAULT_NAMESPACE,
        optional: Collection[str] = (),
    ) -> dict[str, Recording] | None:
        """Each subsystem's signals from the user's logs, or None if there is no log."""
        logged = self.read_with_headings(network, period, namespace, optional)
        return logged and logged.recordings

    def read_with_headings(
        self, network: Network, period: float, namespace: str, optional: Collection[str]
    ) -> Logged | None:
        if self.file is None:
            return None
        # A run has no dither, so it is learned from only for want of a log.
        runs = self.runs
        logs = [path for path in self.file if path not in runs] or [
            run / (LOG if (run / LOG).exists() else TRAJECTORY) for run in runs
        ]
        absent: dict[str, Recording] = {}
        while True:
            there = without(network, absent)
            columns = {k: own for k, own in self.columns.items() if k.split(".")[0] not in absent}
            request = Request(
                there,
                period,
                columns,
                missing=self.missing or (),
                hold=self.hold,
                resample=self.resample,
                input_shift=self.input_shift,
                namespace=namespace,
                optional=optional,
            )
            try:
                own = read_logs(logs, request)
                return own._replace(recordings=absent | own.recordings)
            except MissingSignalsError as error:
                # One that has only some of its columns is a mistake, and not absent.
                lacking = [
                    name
                    for name in optional
                    if name not in absent and error.signals >= {*network.measured_signals(name)}
                ]
                if not lacking:
                    raise
                _log.info("the log has no readings of the optional %s", ", ".join(lacking))
                absent |= {name: no_recording(network.sizes[name]) for name in lacking}
