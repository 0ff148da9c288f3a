"""Control of two rooms on Modbus, through each mishap of its records, processes and machine."""

import contextlib
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import termios
import time

import numpy as np
import pytest
from benchmarks.service import UNIT, Disk, service_words

from support.command import RunFolder, wait_for
from support.modbus_servers import ModbusServer, SerialLine, Unit

A, B, LOAD = np.array([[0.8, 0.1], [0.1, 0.8]]), 0.5, -0.5
# The input that holds the set-point of 1 against the load, and the safe one.
STEADY, SAFE = 1.2, 0.0


class Site:
    """A room takes a step with each input that it gets, so a busy machine changes no number."""

    def __init__(self, d3lmpc):
        self.d3lmpc, self.units, self.x = d3lmpc, [Unit(), Unit()], np.zeros(2)
        self._noise = np.random.default_rng(0)
        for k, unit in enumerate(self.units):
            unit.store = lambda address, word, k=k: self._store(k, address, word)
        self.server = ModbusServer(dict(enumerate(self.units, 1)))

    def _store(self, k, address, word):
        if address == 10:
            u = self.units[k].written(10)[-1] / 1000
            self.x[k] = A[k] @ self.x + B * u + LOAD + self._noise.normal(0, 0.002)
            self.units[k].words[0] = round(1000 * self.x[k])
        return word

    def scenario(self, folder, **keys):
        random, x, rows = np.random.default_rng(1), np.zeros(2), []
        for step in range(200):
            u = random.uniform(-1, 1, 2)
            rows.append([0.1 * step, *x, *u])
            x = A @ x + B * u + random.normal(0, 0.002, 2)
        header = "time,s0.x0,s1.x0,s0.u0,s1.u0"
        np.savetxt(folder / "given.csv", rows, delimiter=",", header=header, comments="")
        modbus = {
            "host": "127.0.0.1",
            "port": self.server.port,
            "states": [{"address": 0, "scale": 0.001}],
            "inputs": [{"address": 10, "scale": 0.001}],
            "constants": [{"address": 12, "value": 1}],
        }
        scenario = {
            "topology": {"n": 2},
            "plant": {"kind": "external", "states": 1, "inputs": 1},
            "clock": "realtime",
            "period": 0.1,
            "setpoint": 1,
            "controller": {"offset_free": True, "horizon": 4},
            "limits": {"u_min": -3, "u_max": 3, "u_safe": SAFE},
            "data": {"file": "given.csv"},
            "modbus": modbus,
            "subsystems": {"s1": {"modbus": {"unit": 2}}},
        }
        return self.d3lmpc.scenario(folder / "scenario.yaml", **scenario | keys)

    def launch(self, *words, folder=None, **keys):
        """The run's folder is in `folder`, and its output is not."""
        folder = folder or self.d3lmpc.folder
        scenario = self.scenario(folder, **keys)
        self.run = self._spawn("launch", scenario, *words, f"out:={folder / 'run'}")
        self.run.path = folder / "run"
        return self.run

    def start_service(self, folder):
        words = [folder / word if word.endswith(".yaml") else word for word in service_words()]
        self.run = self._spawn(*words)
        self.run.path = folder / "runs"
        return self.run

    def _spawn(self, *words):
        return self.d3lmpc.spawn([sys.executable, "-m", "d3lmpc", *map(str, words)])

    def inputs(self, since=0):
        return np.array(self.units[0].written(10)[since:]) / 1000

    def until(self, condition):
        def holds():
            assert self.run.process.poll() is None, self.run.output
            return condition()

        wait_for(holds, 90)

    def settle(self):
        since = len(self.inputs())
        self.until(lambda: (np.abs(self.inputs(since)[-8:] - STEADY) < 0.05).sum() == 8)
        return len(self.inputs())

    def assert_controlled(self, since, steps=15):
        """A held input would be constant, and a safe one far off."""
        self.until(lambda: len(self.inputs(since)) >= steps)
        assert np.abs(self.inputs(since) - STEADY).max() < 0.2, self.run.output
        assert len(set(self.inputs(since)[-steps:])) > 3

    def warnings(self):
        assert "Traceback" not in self.run.output
        return [line for line in self.run.output.splitlines() if line.startswith("warning")]


@pytest.fixture
def disk(tmp_path):
    try:
        disk = Disk(tmp_path / "disk", 16)
    except OSError as error:
        pytest.skip(f"cannot mount a file system: {error}")
    yield disk
    disk.close()


@pytest.fixture
def site(d3lmpc):
    site = Site(d3lmpc)
    yield site
    d3lmpc.stop_all()
    site.server.close()


def missing_steps(run):
    steps = run.columns("step", "steps.csv")[:, 0].astype(int)
    assert (np.diff(steps) > 0).all()
    return sorted(set(range(steps[-1])) - set(steps))


def steps_of(outages):
    return [step for own in outages for step in range(own["step"], own["step"] + own["steps"])]


def kill(run, name, number=signal.SIGKILL):
    victim = run.processes()[name]
    os.kill(victim, number)
    wait_for(lambda: run.processes().get(name, victim) != victim)


@pytest.mark.alone
def test_monitor_comes_back_with_one_warning_and_records_its_absence(site):
    run = site.launch()
    since = site.settle()
    for _ in range(2):
        kill(run, "monitor")
        rows = len(run.rows())
        site.until(lambda rows=rows: len(run.rows()) > rows + 3)
    site.assert_controlled(since)
    assert (run.interrupt(), len(site.warnings())) == (0, 1)
    outages = run.summary["outages"]
    assert [own["cause"] for own in outages] == ["the monitor was not running"] * 2
    assert steps_of(outages) == missing_steps(run)
    # The rows are where they belong in time.
    logged = [(round(float(r["time"]) * 10), r["s0.u0"]) for r in run.rows() if r["s0.u0"]]
    steps, values = np.array(logged, dtype=float).T
    got = site.inputs()
    shifts = range(len(got) - int(steps[-1]))
    assert any(np.allclose(got[steps.astype(int) + shift], values) for shift in shifts)


def test_monitor_that_was_stopped_comes_back_and_still_ends_the_run_after_its_steps(site):
    run = site.launch("steps:=120")
    run.wait_for_steps(2)
    kill(run, "monitor", signal.SIGTERM)
    assert (run.wait(), run.summary["status"]) == (0, "completed")
    assert max(int(row["step"]) for row in run.rows("steps.csv")) < 120


@pytest.mark.alone
def test_control_outlives_a_full_and_a_read_only_disk(disk, site):
    run = site.launch(folder=disk.path)
    since = site.settle()
    disk.fill()
    site.until(site.warnings)
    site.assert_controlled(since)
    disk.free()
    site.until(lambda: (run.path / "outages.jsonl").exists())
    disk.lock(run.path)
    kill(run, "monitor")
    site.until(lambda: "Operation not permitted" in run.output)
    site.assert_controlled(since)
    disk.lock(run.path, False)
    site.until(lambda: (run.path / "outages.jsonl").read_text().count("\n") == 2)
    disk.lock(run.path)
    site.assert_controlled(len(site.inputs()))
    assert run.interrupt() == 0
    outages = map(json.loads, (run.path / "outages.jsonl").read_text().splitlines())
    assert steps_of(outages) == missing_steps(run)
    assert ["No space left" in line for line in site.warnings()] == [True, False, False, False]
    assert "lacks its last summary" in site.warnings()[-1]
    assert ("unrecorded" in run.output, site.inputs()[-1]) == (True, SAFE)
    assert np.isfinite(run.x).mean() > 0.9


def test_full_disk_ends_a_lock_step_run_with_its_cause(disk, d3lmpc):
    for command in ("launch", "simulate"):
        words = "chain", "n:=2", "steps:=1000000", f"out:={disk.path / command}"
        run = d3lmpc.spawn([sys.executable, "-m", "d3lmpc", command, *words])
        run.path = disk.path / command
        run.wait_for_steps(3)
        disk.fill()
        assert (run.wait(), 'File "' in run.output) == (1, False), run.output
        assert f"error: cannot write to {run.path}: No space left on device" in run.output
        disk.free()


@pytest.mark.alone
def test_control_outlives_a_terminal_that_stalls_and_then_closes(site, d3lmpc):
    master, slave = os.openpty()
    run = RunFolder(d3lmpc.folder / "run")
    words = "launch", site.scenario(d3lmpc.folder), "ros.respawn:=true", f"out:={run.path}"
    run.output, run.process = (
        "",
        subprocess.Popen(
            [sys.executable, "-m", "d3lmpc", *map(str, words)],
            **dict.fromkeys(("stdin", "stdout", "stderr"), slave),
            env=d3lmpc.environment,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY),
        ),
    )
    site.run = run
    try:
        site.settle()
        # Ctrl-S. Then the bridge and the controllers have something to say.
        termios.tcflow(slave, termios.TCOOFF)
        site.units[1].refused = {0}
        site.until(lambda: run.rows()[-1]["s1.x0"] == "")
        site.units[1].refused = set()
        since = site.settle()
        os.close(master)
        site.assert_controlled(since)
        kill(run, "controllers0")
        site.settle()
        run.process.terminate()
        assert (run.process.wait(60), run.summary["status"]) == (0, "interrupted")
        logs = "".join(path.read_text() for path in run.path.glob("nodes/log/*"))
        assert logs.count(f"the run goes on; to stop it, kill {run.process.pid}") == 1
    finally:
        run.process.kill()
        os.close(slave)


def test_recording_that_cannot_be_saved_serves_a_restart_and_is_saved_later(disk, site):
    (saved := disk.path / "saved").mkdir()
    disk.lock(saved)
    data = {"record": True, "samples": 60, "dither": 1, "saved": saved}
    run = site.launch("ros.respawn:=true", data=data, limits={"u_safe": 1, "u_start": STEADY})
    run.wait_for_steps(3)
    assert site.inputs()[0] == STEADY
    kill(run, "controllers0")
    rows = len(run.rows())
    site.until(lambda: any(row["optimal"] == "2" for row in run.rows("steps.csv")[rows + 5 :]))
    assert {row["exciting"] for row in run.rows("steps.csv")} == {"0"}
    assert run.output.count("cannot save the data") == 1
    disk.lock(saved, False)
    site.until(lambda: sorted(path.name for path in saved.glob("*")) == ["s0.npz", "s1.npz"])


@pytest.mark.alone
def test_service_takes_over_without_a_bump_after_a_power_cut_and_a_killed_bridge(disk, site):
    site.scenario(disk.path)
    os.sync()
    run = site.start_service(disk.path)
    since = site.settle()
    (first,) = map(RunFolder, run.path.iterdir())
    disk.cut_power()
    for pid in [run.process.pid, *first.processes().values()]:
        os.kill(pid, signal.SIGKILL)
    run.wait()
    wait_for(lambda: not first.processes())
    disk.boot()

    run = site.start_service(disk.path)
    site.until(lambda: len(list(run.path.iterdir())) == 2)
    second = RunFolder(max(run.path.iterdir()))
    site.until(lambda: len(second.rows()) > 15)
    site.assert_controlled(since)
    assert (first.summary["subsystems"], first.summary["status"]) == (2, "failed")
    assert second.summary["status"] == "running"

    kill(second, "bridge")
    site.assert_controlled(len(site.inputs()), 40)
    site.assert_controlled(since)
    # The steps count on, and those with no bridge have no state.
    assert np.isnan(second.x).any()
    assert missing_steps(second) == []
    assert (run.interrupt(), site.inputs()[-1]) == (0, SAFE)


def test_service_starts_on_a_full_disk_and_without_one_device(disk, site):
    site.scenario(disk.path, ros={"timeout": 4})
    disk.fill()
    site.units[1].refused = {0}
    site.start_service(disk.path)
    site.until(lambda: len(set(site.inputs())) > 5)
    end = time.monotonic() + 5
    site.until(lambda: time.monotonic() > end)
    site.units[1].refused = set()
    site.settle()
    (warning,) = site.warnings()
    assert "No space left on device; this run keeps only its last records, in memory" in warning
    assert site.run.interrupt() == 0


def test_bridge_on_a_serial_line_is_not_restarted_unless_asked(site, modbus, tmp_path):
    line = SerialLine(tmp_path / "tty", dict(enumerate(site.units, 1)))
    modbus.enter_context(contextlib.closing(line))
    run = site.launch("modbus.host:=null", f"modbus.serial:={line.path}", "modbus.baud:=115200")
    site.until(lambda: len(set(site.inputs())) > 3)
    os.kill(run.processes()["bridge"], signal.SIGKILL)
    assert (run.wait(), site.warnings()) == (1, [])
    assert "the bridge was killed" in run.summary["error"]
    assert "outages" not in run.summary


def test_without_its_folder_a_run_loses_its_monitor_quietly_but_ends_with_a_controller(site):
    run = site.launch("ros.respawn:=always")
    run.wait_for_steps(1)
    pids = run.processes()
    shutil.rmtree(run.path / "nodes")
    os.kill(pids["monitor"], signal.SIGKILL)
    site.until(site.warnings)
    since = len(site.inputs())
    site.until(lambda: len(set(site.inputs(since))) > 3)
    os.kill(pids["controllers0"], signal.SIGKILL)
    assert (run.wait(), len(site.warnings()), site.inputs()[-1]) == (1, 1, SAFE)
    assert "cannot start again without" in run.summary["error"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_unit(tmp_path):
    unit = shutil.copy(UNIT, tmp_path / "d3lmpc@site.service")
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (result.returncode, "d3lmpc" in result.stdout + result.stderr) == (0, False), result
