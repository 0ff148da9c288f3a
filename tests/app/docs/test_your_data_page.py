"""Follows docs/your-data.md from a log to a running controller."""

import re
import shlex
import sys

import numpy as np

from support.outside_data import ROOT
from support.outside_plant import OutsidePlant
from support.rigs import one_run, sampled_chain


def blocks(language):
    page = (ROOT / "docs" / "your-data.md").read_text()
    return re.findall(rf"```{language}\n(.*?)\n```", page, re.DOTALL)


def prepare(folder):
    plant = sampled_chain(3)
    x, u = one_run(plant, 0.005)
    headings = [f"{kind} {axis}" for axis in "ABC" for kind in ("Angle", "Speed")]
    headings = ["Time", *headings, *(f"Torque {axis}" for axis in "ABC")]
    table = np.column_stack([0.2 * np.arange(len(x)), x, u])
    np.savetxt(folder / "rig.csv", table, "%.4f", ",", header=",".join(headings), comments="")
    (folder / "rig.yaml").write_text(blocks("yaml")[0])
    return plant


def form(text):
    """Without the figures, which move with every change to the solver."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]\d+)?", "0", " ".join(text.split()))


def test_the_page_leads_from_the_log_to_the_setpoint_under_load(d3lmpc, peer):
    rig = OutsidePlant(peer, prepare(d3lmpc.folder))
    tune, check = (d3lmpc(*shlex.split(command)[1:]) for command in blocks("sh")[:2])
    assert (tune.returncode, check.returncode) == (0, 0), tune.stderr + check.stderr
    # What lies between the first and the last two paragraphs depends on what was chosen.
    for place in (0, -2, -1):
        printed, shown = (text.split("\n\n")[place] for text in (tune.stdout, blocks("text")[0]))
        assert form(printed) == form(shown)
    assert form(check.stdout) == form(blocks("text")[1])

    _, *words, flag, folder = shlex.split(blocks("sh")[2])
    assert flag == "--out"
    run = d3lmpc.spawn(
        [sys.executable, "-m", "d3lmpc", *words, flag, folder], d3lmpc.folder / folder
    )
    inputs = np.array([rig.step_in_lockstep(load=0.1) for _ in range(80)])
    run.interrupt()
    assert np.abs(rig.x - np.tile([0.5, 0], 3)).max() < 0.005
    assert np.abs(np.diff(inputs, axis=0)).max() <= 0.3 + 1e-12
    assert "Traceback" not in run.output
    assert (run.path / "run.png").exists()
