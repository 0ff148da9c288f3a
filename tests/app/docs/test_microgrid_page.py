"""Follows docs/microgrid.md from a site's log to a day's plan."""

import re
import shlex
import shutil
from datetime import datetime
from types import SimpleNamespace

import pytest
import yaml

from d3lmpc.scenario import follower
from support.command import RunFolder
from support.outside_data import ROOT


def blocks(language):
    return re.findall(
        rf"```{language}\n(.*?)\n```", (ROOT / "docs/microgrid.md").read_text(), re.DOTALL
    )


def test_the_page_leads_from_the_log_to_a_plan(d3lmpc, monkeypatch):
    shutil.copytree(ROOT / "config", d3lmpc.folder / "config")
    (d3lmpc.folder / "site.yaml").write_text(blocks("yaml")[0])
    day = (ROOT / "config/batteries_day.csv").read_text().split()
    assert set(blocks("text")[0].split()) < set(day)
    for command in blocks("sh"):
        result = d3lmpc(*shlex.split(command)[1:])
        assert result.returncode == 0, result.stderr
    tuned = yaml.safe_load((d3lmpc.folder / "tuned.yaml").read_text())
    needs = {name: own.get("needs") for name, own in tuned["subsystems"].items()}
    assert needs == {f"b{k}": ["meter"] for k in range(1, 5)} | {"meter": None}
    monkeypatch.chdir(d3lmpc.folder)
    plans = {}
    # A real site follows the clock. At noon the file's usual load is 340 kW below the reading.
    for hour in (0, 12, 18):
        now, names = datetime(2026, 6, 1, hour).timestamp(), {}
        monkeypatch.setattr(follower, "time", SimpleNamespace(time=lambda now=now: now))
        exec(blocks("python")[0], names)
        plans[hour] = names["plan"]
    assert (plans[0][23, :4] - plans[0][31, :4]).min() > 10

    run = RunFolder(d3lmpc.folder / "site")
    prices = [float(row.split(",")[2]) for row in day[1:]]
    assert run.summary["bill"] == pytest.approx(run.x[:, 4] @ (3 * prices)[:193])
