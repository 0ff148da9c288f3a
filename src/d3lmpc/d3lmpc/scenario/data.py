"""The `data` section: where the signals to learn from come from."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from d3lmpc.files.logs.episodes import read_logs
from d3lmpc.files.logs.samples import MissingSignalsError
from d3lmpc.files.rolled import parts
from d3lmpc.scenario.base import Count, File, Numbers, Section, Seed
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import no_recording
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.parts import without
from d3lmpc_core.topics import DEFAULT_NAMESPACE

_log = logging.getLogger("d3lmpc")
LOG, TRAJECTORY = "log.csv", "trajectory.csv"


class Exciting(Section):
    """How one subsystem is excited while the stack records."""

    dither: Numbers = None
    feedback: Numbers = None
    abort_min: Numbers = None
    abort_max: Numbers = None


def _column(value: Any) -> Any:
    is_heading = isinstance(value, str) and value.strip()
    if not (value is None or is_heading or (type(value) is int and value >= 1)):
        raise ValueError(
            f"expected a heading in quotes, or a column's number counted from 1, not {value!r:.60}"
        )
    return value


class Data(Exciting):
    file: list[File] | None = Field(None, min_length=1)
    columns: dict[str, Annotated[str | int | None, BeforeValidator(_column)]] = Field(
        default_factory=dict
    )
    input_shift: Count = Field(0, ge=-100, le=100)
    resample: bool = False
    record: bool = False
    samples: Count | None = Field(None, ge=2, le=1_000_000)
    seed: Seed = 0
    saved: File | None = None

    @field_validator("file", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        if not isinstance(value, str | Path | list | None):
            raise ValueError(f"expected a path or a list of paths, not {value!r:.60}")
        return [value] if isinstance(value, str | Path) else value

    @model_validator(mode="after")
    def _log_keys_fit(self) -> Self:
        if self.file is None and (self.columns or self.input_shift or self.resample):
            raise ValueError(
                "resample, columns and input_shift describe a log, so give data.file too"
            )
        if self.file is not None and len(set(self.file)) < len(self.file):
            raise ValueError("file lists a log twice")
        for signal, column in self.columns.items():
            if column is None and signal != "time":
                raise ValueError(f"columns gives no column for {signal}")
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
        if self.file is None:
            return None
        # A run has no dither, so it is learned from only for want of a log.
        logs = [path for path in self.file if path not in self.runs] or [
            run / (LOG if (run / LOG).exists() else TRAJECTORY) for run in self.runs
        ]
        absent: dict[str, Recording] = {}
        while True:
            there = without(network, absent)
            columns = {k: own for k, own in self.columns.items() if k.split(".")[0] not in absent}
            try:
                return absent | read_logs(
                    logs, there, period, columns, self.input_shift, namespace, self.resample
                )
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
