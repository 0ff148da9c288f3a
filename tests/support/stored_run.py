"""Starts the processes of a stored run by their restart commands."""

import json
import shutil
import sys
from pathlib import Path

from d3lmpc.launcher.dds import loopback_environment
from support.command import RunFolder

# Written by the releases 0ad7823 and b93777a.
FORMAT_1 = Path(__file__).parents[1] / "app" / "format1"
FORMAT_1_RELEARNING = FORMAT_1.with_name("format1_relearning")


def copy_of_rig(folder):
    """The later release's files. Its run names the scenario's own by their full paths."""
    rig = shutil.copytree(FORMAT_1_RELEARNING, folder / "rig")
    resolved = rig / "run" / "scenario.resolved.yaml"
    resolved.write_text(resolved.read_text().replace("/srv/rig", str(rig)))
    return rig


class StoredRun(RunFolder):
    """A copy, in the folder of the `d3lmpc` fixture."""

    def __init__(self, d3lmpc, source):
        super().__init__(shutil.copytree(source, d3lmpc.folder / "stored"))
        self._d3lmpc = d3lmpc

    def restart(self, name, module, port=None):
        """Only what ties the file to its machine changes: its folder, its DDS set-up, its port."""
        d3lmpc, file = self._d3lmpc, self.path / "nodes" / f"{name}.json"
        text = file.read_text().replace("52705", str(port))
        content = json.loads(text.replace("/srv/rig/run", str(self.path)))
        folder = d3lmpc.folder / name
        folder.mkdir()
        content["environment"] |= loopback_environment(folder, d3lmpc.domain, 4)
        content["environment"]["ROS_DOMAIN_ID"] = str(d3lmpc.domain)
        file.write_text(json.dumps(content))
        return d3lmpc.spawn([sys.executable, "-m", "d3lmpc_node", module, str(file)])
