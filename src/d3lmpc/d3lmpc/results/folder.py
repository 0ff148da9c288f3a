"""Chooses and claims a run's folder."""

import fcntl
import itertools
import os
import re
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from d3lmpc.files.rolled import ROLLED
from d3lmpc.files.text_files import expand_home
from d3lmpc.scenario.data import LOG as LOG
from d3lmpc.scenario.data import TRAJECTORY as TRAJECTORY
from d3lmpc.scenario.load import dump_scenario
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import InputError

STEPS = "steps.csv"
SETPOINTS = "setpoints.resolved.csv"
SCHEDULE = "schedule.resolved.csv"
FINDINGS = "findings.jsonl"
OUTAGES = "outages.jsonl"
SUMMARY = "summary.json"
PICTURE = "run.png"
SCENARIO = "scenario.resolved.yaml"
NODES = "nodes"
ROS_LOGS = f"{NODES}/log"
LIFELINE = f"{NODES}/lifeline"
# Those that grow with a run, and so are rolled over.
TABLES = (TRAJECTORY, STEPS, SETPOINTS, SCHEDULE, FINDINGS, OUTAGES)
_OURS = (*TABLES, LOG, SUMMARY, PICTURE, SCENARIO, NODES, ROLLED)
_NUMBERED = re.compile(r"([0-9]{6,})-[0-9]{8}-[0-9]{6}")


class UnwritableError(InputError):
    def __init__(self, error: OSError, folder: Path | None) -> None:
        place = error.filename or folder or "the run's folder"
        super().__init__(f"out: cannot write {place}: {error.strerror}")


def claim_folder(
    name: str, out: Path | None, overwrite: bool, scenario: Scenario, only_check: bool = False
) -> Path:
    """`out`, or a new one in `records.folder` or `runs`. Only what a run writes is replaced."""
    try:
        if out is None:
            return Path() if only_check else _mark(_new_folder(name, scenario), scenario)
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
        if needed := next(iter(read_from(earlier, scenario).values()), None):
            raise InputError(f"out: replacing the run would delete {needed}, which this run reads")
        if only_check:
            return out
        empty_run(out)
        out.mkdir(parents=True, exist_ok=True)
        return _mark(out, scenario)
    except OSError as error:
        raise UnwritableError(error, out) from None


def empty_run(folder: Path) -> None:
    for path in (folder / entry for entry in _OURS):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def read_from(places: Iterable[Path], scenario: Scenario) -> dict[Path, Path]:
    """Those of the places that hold a file which the scenario names, each with the first such."""
    named = list(_paths_in(scenario.model_dump(exclude={"records"})))
    found: dict[Path, Path] = {}
    for place, path in itertools.product(places, named):
        if path.resolve().is_relative_to(place.resolve()):
            found.setdefault(place, path)
    return found


def numbered_runs(parent: Path) -> list[Path]:
    """Those in a `records.folder`, the oldest first. A gateway's clock may not tell that."""
    found = (path for path in parent.glob("*") if _NUMBERED.fullmatch(path.name))
    return sorted((path for path in found if not path.is_symlink()), key=_number)


def _number(run: Path) -> int:
    return int(run.name.partition("-")[0])


def _new_folder(name: str, scenario: Scenario) -> Path:
    now, parent = time.strftime("%Y%m%d-%H%M%S"), scenario.records.folder
    if parent is None:
        parent, stem = Path("runs").absolute(), f"{Path(name).stem}-{now}"
        names = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
    else:
        last = max(map(_number, numbered_runs(parent)), default=0)
        names = (f"{number:06}-{now}" for number in itertools.count(last + 1))
    parent.mkdir(parents=True, exist_ok=True)
    for folder in map(parent.joinpath, names):
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def _mark(folder: Path, scenario: Scenario) -> Path:
    # The lock lets only one of two runs that start at once have the folder. NFS has none for it.
    lock = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if (folder / SCENARIO).exists():
            raise InputError(f"out: another run has just taken {folder}")
        write_atomically(folder / SCENARIO, dump_scenario(scenario, folder).encode())
    finally:
        os.close(lock)
    return folder


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(entry)
