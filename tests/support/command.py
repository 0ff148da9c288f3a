"""Runs the `d3lmpc` command as a user would, and reads what it leaves behind."""

import contextlib
import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import yaml


@contextlib.contextmanager
def free_domain():
    """A ROS domain that no other test on this machine holds."""
    for domain in range(20, 100):
        with socket.socket(socket.AF_UNIX) as lock:
            try:
                lock.bind(f"\0d3lmpc-test-{domain}")
            except OSError:
                continue
            yield domain
            return
    raise RuntimeError("no free ROS domain")


def wait_for(condition, seconds=60, pause=lambda: time.sleep(0.02)):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s: {condition}"
        pause()
    return result


class RunFolder:
    def __init__(self, path):
        self.path = Path(path)

    @property
    def summary(self):
        return json.loads((self.path / "summary.json").read_text())

    def rows(self, table="trajectory.csv"):
        if not (self.path / table).exists():
            return []
        text = (self.path / table).read_text()
        return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))

    def columns(self, marker, table="trajectory.csv"):
        rows = self.rows(table)
        return np.array([[float(v or "nan") for k, v in r.items() if marker in k] for r in rows])

    @property
    def x(self):
        return self.columns(".x")

    @property
    def u(self):
        return self.columns(".u")[:-1]

    def processes(self):
        """The id of each live process of this run, by its name."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                for word in (entry / "cmdline").read_text(errors="replace").split("\0"):
                    if word.startswith(f"{self.path}/nodes/"):
                        found[Path(word).stem] = int(entry.name)
        return found


class Started(RunFolder):
    """A command that runs in the background, with its output in one file."""

    def __init__(self, words, path, **options):
        super().__init__(path)
        self._output = self.path.with_suffix(".output")
        with self._output.open("w") as stream:
            self.process = subprocess.Popen(
                words, stdout=stream, stderr=stream, start_new_session=True, **options
            )

    @property
    def output(self):
        return self._output.read_text()

    def wait(self, seconds=120):
        return self.process.wait(seconds)

    def wait_for_steps(self, count, seconds=90):
        def reached():
            assert self.process.poll() is None, self.output
            return len(self.rows("steps.csv")) >= count

        wait_for(reached, seconds)

    def interrupt(self):
        """Ctrl-C, which a terminal sends to the whole foreground group."""
        os.killpg(self.process.pid, signal.SIGINT)
        return self.wait(30)


class Command:
    def __init__(self, folder, domain):
        self.folder, self.domain = folder, domain
        self.environment = os.environ | {"ROS_DOMAIN_ID": str(domain)}
        self._started = []

    def __call__(self, *words, timeout=240):
        return subprocess.run(
            [sys.executable, "-m", "d3lmpc", *map(str, words)],
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=timeout,
            check=False,
        )

    def scenario(self, name="scenario.yaml", **keys):
        """Writes a scenario file."""
        path = self.folder / name
        path.write_text(yaml.safe_dump(json.loads(json.dumps(keys, default=str))))
        return path

    def start(self, *words, prefix=()):
        out = self.folder / f"run{len(self._started)}"
        words = [*prefix, sys.executable, "-m", "d3lmpc", *map(str, words), "--out", str(out)]
        return self.spawn(words, out)

    def spawn(self, words, out=None, environment=None):
        out = out or self.folder / f"run{len(self._started)}"
        self._started.append(
            Started(words, out, cwd=self.folder, env=environment or self.environment)
        )
        return self._started[-1]

    def run(self, *words, timeout=240):
        """Runs `launch` or `simulate` to a good end."""
        run = self.start(*words)
        assert run.wait(timeout) == 0, run.output
        assert "Traceback" not in run.output, run.output
        return run

    def stop_all(self):
        """Kills what is left. An orderly end would take seconds, for results that nobody reads."""
        for run in self._started:
            if run.process.poll() is None:
                os.killpg(run.process.pid, signal.SIGKILL)
                run.wait()
            for pid in run.processes().values():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
