"""Runs docs/tutorial.md as it stands."""

import os
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from support.command import RunFolder
from support.outside_data import ROOT

EXAMPLE = ROOT / "examples" / "three_carts"


def blocks(language):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def form(text):
    """Without the figures, which move with every change to the solver."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]\d+)?", "0", " ".join(text.split()))


def test_the_page_shows_the_files_that_ship():
    assert blocks("yaml") == [(EXAMPLE / "rig.yaml").read_text()]
    assert blocks("python") == [(EXAMPLE / "driver.py").read_text()]


def test_the_log_is_the_one_that_its_script_makes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLE / "make_log.py"))
    assert Path("rig.csv").read_text() == (EXAMPLE / "rig.csv").read_text()


@pytest.mark.alone
def test_the_commands_print_what_is_shown_and_bring_the_carts_to_rest(d3lmpc):
    shutil.copytree(ROOT / "examples", d3lmpc.folder / "examples")
    # The environment of the tests stands for that which the first block installs.
    install, *steps = blocks("sh")
    assert install == "make install\nsource .venv/bin/activate\n"
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    # A driver must not outlive a step that fails.
    script = "trap 'kill $! 2>/dev/null || true' EXIT; exec 2>progress.txt\n"
    script += "echo ---\n".join(steps)
    shell = d3lmpc.spawn(["bash", "-ec", script], environment=d3lmpc.environment | {"PATH": path})
    status, progress = shell.wait(), (d3lmpc.folder / "progress.txt").read_text()
    assert status == 0, progress
    assert not re.search("warning|Traceback", progress)

    head, tune, check, launch, plot = zip(shell.output.split("---\n"), blocks("text"), strict=True)
    for printed, shown in (head, tune, check, plot):
        assert form(printed) == form(shown)
    # A busy machine adds statuses to a line.
    assert len({tuple(line.split()[0] for line in text.splitlines()) for text in launch}) == 1
    run = RunFolder(d3lmpc.folder / "runs/tutorial/first-run")
    assert len(run.u) == 60
    assert np.abs(np.nanmedian(run.x[-10:], axis=0) - [0.5, 0, -0.2, 0, 0.25, 0]).max() < 0.005
    assert np.nanmax(run.x[:, 1]) == pytest.approx(0.4, abs=0.05)
    assert (run.path.parent / "first-run.svg").exists()
