"""Chooses and claims a run's folder."""

import itertools
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from d3lmpc.files.text_files import expand_home
from d3lmpc.scenario.data import LOG as LOG
from d3lmpc.scenario.data import TRAJECTORY as TRAJECTORY
from d3lmpc.scenario.load import dump_scenario
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import InputError

STEPS = "steps.csv"
SETPOINTS = "setpoints.resolved.csv"
SCHEDULE = "schedule.resolved.csv"
FINDINGS = "findings.jsonl"
SUMMARY = "summary.json"
PICTURE = "run.png"
SCENARIO = "scenario.resolved.yaml"
NODES = "nodes"
_OURS = (TRAJECTORY, STEPS, SETPOINTS, SCHEDULE, LOG, FINDINGS, SUMMARY, PICTURE, SCENARIO, NODES)


def claim_folder(
    name: str, out: Path | None, overwrite: bool, scenario: Scenario, only_check: bool = False
) -> Path:
    """`out`, or a new folder under `runs`. Only what a run writes is ever replaced."""
    try:
        if out is None:
            return Path() if only_check else _mark(_new_folder(name), scenario)
        out = expand_home(out).absolute()
        if out.exists() and not out.is_dir():
            raise InputError(f"out: {out} is a file, not a folder")
        earlier = [out / entry for entry in _OURS if (out / entry).exists()]
        if earlier and not overwrite:
            raise InputError(
                f"out: {out} already holds {earlier[0].name}; choose another folder, "
                "or replace the run with overwrite:=true"
            )
        if earlier and not {out / SCENARIO, out / SUMMARY} & set(earlier):
            raise InputError(f"out: {earlier[0]} is not from a run; choose another folder")
        for path in _paths_in(scenario.model_dump()):
            if any(path.resolve().is_relative_to(old.resolve()) for old in earlier):
                raise InputError(
                    f"out: replacing the run would delete {path}, which this run reads"
                )
        if only_check:
            return out
        for path in earlier:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        out.mkdir(parents=True, exist_ok=True)
        return _mark(out, scenario)
    except OSError as error:
        raise InputError(f"out: cannot write {error.filename}: {error.strerror}") from None


def _new_folder(name: str) -> Path:
    stem = f"{Path(name).stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("runs").mkdir(exist_ok=True)
    for number in itertools.count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}-{number}").absolute()
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def _mark(folder: Path, scenario: Scenario) -> Path:
    # Exclusive creation lets only one of two runs that start at once have the folder.
    with (folder / SCENARIO).open("x", encoding="utf-8") as stream:
        stream.write(dump_scenario(scenario, folder))
    return folder


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(entry)
