"""The service's command on two simulated inverters, with its power cut at random moments.

A cut kills every process. As root, it also drops all that an ext4 image has not yet stored.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import yaml
from pymodbus.client import ModbusTcpClient

from benchmarks.runs import Row, children_of
from benchmarks.service import Disk, service_words
from d3lmpc.files.rolled import parts
from d3lmpc.results.reading import read_entries, read_table
from d3lmpc.scenario.load import load_scenario
from d3lmpc_core.errors import D3lmpcError
from plant_sim.inverters import serve_inverters
from plant_sim.sunspec_image import SunSpecImage

_DEMO = Path(__file__).parents[1] / "config" / "modbus_demo.yaml"
# In kW. The safe input is 0, and the dither 5.
_SETPOINT = 4.0
_SIZE_KB = 100
_LONGEST_LIFE_SECONDS, _PATIENCE_SECONDS = 10.0, 120.0


def measure(folder: Path, cuts: int) -> Iterator[Row]:
    site, random = folder / "site", np.random.default_rng(0)
    shutil.rmtree(site, ignore_errors=True)
    with ExitStack() as held:
        disk = None
        with suppress(OSError):
            disk = held.enter_context(closing(Disk(site, 64)))
        site.mkdir(exist_ok=True)
        meter = held.enter_context(closing(_Meter(_commission(site))))
        saved = {path: path.read_bytes() for path in (site / "saved").iterdir()}
        stack = held.enter_context(closing(_Stack(site, disk)))
        stack.start()
        stack.wait_for_control(200)
        meter.inputs.clear()
        resumed, damaged, largest = [], set(), 0.0
        for _ in range(cuts):
            stack.cut()
            # The cut that counts hits a stack of a random age, which may still be starting.
            stack.start()
            synced, life = np.sort(random.uniform(0, _LONGEST_LIFE_SECONDS, 2))
            time.sleep(synced)
            # As the kernel does each half minute. Or no row of so short a life would be stored.
            os.sync()
            time.sleep(life - synced)
            stack.cut()
            damaged |= {*_damaged(site), *(p for p in saved if p.read_bytes() != saved[p])}
            largest = max(largest, megabytes(site / "runs"))
            stack.start()
            resumed.append(stack.wait_for_control(5))
        inputs = np.array(meter.inputs)
    how = "with unwritten data lost" if disk else "of the processes only"
    for measure, value in {
        f"power cuts at random moments, {how}": cuts,
        "starts that resumed control after one": len(resumed),
        "median seconds until they did": float(np.median(resumed)),
        "most seconds until they did": max(resumed),
        "steps of dither in those starts": stack.dithered,
        "stored files damaged": len(damaged),
        f"most MB of runs, with a size of {_SIZE_KB} kB": largest,
        f"most kW that an input strayed from {_SETPOINT:g}": np.abs(inputs - _SETPOINT).max(),
    }.items():
        yield {"measure": measure, "value": value}
    for path in sorted(damaged):
        print(f"damaged: {path}", file=sys.stderr)


def megabytes(folder: Path) -> float:
    """A run may delete files meanwhile."""
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                size += Path(parent, name).stat().st_size
    return size / 1e6


def _commission(site: Path) -> int:
    """Records the inverters once, and returns the port of the first. Their timers outlast a cut."""
    ports = []
    for _ in range(2):
        with socket.create_server(("127.0.0.1", 0)) as free:
            ports.append(free.getsockname()[1])
    serve_inverters([("127.0.0.1", port) for port in ports], [(0, 1), (1, 0)])
    keys = yaml.safe_load(_DEMO.read_text())
    del keys["stand_in"], keys["steps"]
    keys["topology"]["n"], keys["data"]["saved"] = 2, "saved"
    keys["modbus"] |= {"host": "127.0.0.1", "fallback": {"seconds": 120}}
    keys["subsystems"] = {f"s{k}": {"modbus": {"port": port}} for k, port in enumerate(ports)}
    keys["records"] = {"max_size": f"{_SIZE_KB}kB"}
    (site / "scenario.yaml").write_text(yaml.safe_dump(keys))
    words = "launch", "scenario.yaml", "steps:=0", "out:=recorded"
    subprocess.run(
        [sys.executable, "-m", "d3lmpc", *words],
        cwd=site,
        check=True,
        capture_output=True,
        timeout=300,
    )
    keys |= {"setpoint": [_SETPOINT, 0], "controller": {"offset_free": True}}
    (site / "scenario.yaml").write_text(yaml.safe_dump(keys))
    os.sync()
    return ports[0]


class _Meter:
    """Reads an inverter's set-point some times a period, on a connection of its own."""

    def __init__(self, port: int) -> None:
        self.inputs: list[float] = []
        self._client, self._ended = ModbusTcpClient("127.0.0.1", port=port), threading.Event()
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._ended.set()
        self._thread.join()
        self._client.close()

    def _read(self) -> None:
        address = SunSpecImage((1, 701, 704), {}).address("704.WSet")
        while not self._ended.wait(0.03):
            words = self._client.read_holding_registers(address, count=2).registers
            self.inputs.append(int(np.array(words, ">u2").view(">i4")[0]) / 1e3)


class _Stack:
    def __init__(self, site: Path, disk: Disk | None) -> None:
        self._site, self._disk, self.dithered = site, disk, 0
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        self._earlier, self._started = set(self._site.glob("runs/*")), time.monotonic()
        with self._site.with_suffix(".output").open("a") as log:
            words = [sys.executable, "-m", "d3lmpc", *service_words()]
            self._process = subprocess.Popen(words, cwd=self._site, stdout=log, stderr=log)

    def wait_for_control(self, steps: int) -> float:
        """The seconds from the start until so many steps had an optimal plan for both."""

        def has_them() -> bool:
            for run in set(self._site.glob("runs/*")) - self._earlier:
                if parts(run / "steps.csv"):
                    columns, rows = read_table(run / "steps.csv")
                    if len(rows) and (rows[:, columns.index("optimal")] == 2).sum() >= steps:
                        exciting = rows[:, columns.index("exciting")].sum()
                        self.dithered += int(exciting) + (run / "log.csv").exists()
                        return True
            return False

        _wait_for(has_them, f"control did not resume; see {self._site}.output")
        return time.monotonic() - self._started

    def cut(self) -> None:
        pids = self._stop_all()
        if self._disk:
            self._disk.cut_power()
        self._kill(pids)
        if self._disk:
            self._disk.boot()

    def close(self) -> None:
        self._kill(self._stop_all())

    def _stop_all(self) -> list[int]:
        """So that none sees another end, and sends its safe input."""
        if self._process is None:
            return []
        pid = self._process.pid
        os.kill(pid, signal.SIGSTOP)
        time.sleep(0.01)
        children = children_of(pid)
        for child in children:
            os.kill(child, signal.SIGSTOP)
        return [*children, pid]

    def _kill(self, pids: list[int]) -> None:
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        if self._process is not None:
            self._process.wait()
        self._process = None


def _wait_for(condition: Callable[[], bool], otherwise: str) -> None:
    end = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > end:
            raise RuntimeError(otherwise)
        time.sleep(0.05)


def _damaged(site: Path) -> Iterator[Path]:
    """A table may have lost its last rows. Those that it has must be whole, and in order."""
    for path in site.glob("runs/**/*"):
        try:
            if path.suffix == ".csv":
                rows = read_table(path)[1]
                lines = max(path.read_bytes().count(b"\n") - 1, 0)
                if len(rows) < lines or (np.diff(rows[:, 0]) <= 0).any():
                    yield path
            elif path.suffix == ".json":
                json.loads(path.read_bytes())
            elif path.suffix == ".jsonl":
                read_entries(path)
            elif path.suffix == ".yaml" and not load_scenario(str(path)).takeover:
                yield path
        except (ValueError, D3lmpcError):
            yield path
