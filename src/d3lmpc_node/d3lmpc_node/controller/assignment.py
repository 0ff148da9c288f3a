"""What a process of controllers is told: its own slice of the scenario, and no model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from d3lmpc_core.problem.coupling import Coupling
from d3lmpc_core.problem.excitation import Excitation, RecordingPlan
from d3lmpc_core.problem.fault_policy import FaultPolicy
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.headings import Headings
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.robot.joints import Joint


@dataclass(frozen=True)
class Assignment:
    """Members that have no saved data in `data_folder` record them by `recording_plan`."""

    group: Group
    excitations: Mapping[str, Excitation]
    recording_plan: RecordingPlan | None
    data_folder: Path | None
    use_sim_time: bool = False
    autostart: bool = True
    # The last state that a simulated plant sends. Silence after it is no fault.
    last_step: int | None = None
    # Commands go to a topic that no actuator hears.
    shadow: bool = False
    # The `state` of the monitor that keeps this process's reports.
    monitor: Path | None = None
    # Where the data of relearning are kept, if not in `data_folder`.
    relearned_folder: Path | None = None
    # The partners in each other process of the same launch.
    nearby: Sequence[Sequence[str]] = ()
    # For pictures: the members' joints, and the two states that place a member on the floor.
    joints: Sequence[Joint] = ()
    planar: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        group, sizes = self.group, self.group.network.sizes
        return {
            "sizes": sizes,
            "edges": list(group.network.graph.edges),
            "couplings": [asdict(coupling) for coupling in group.network.couplings],
            "settings": asdict(group.settings),
            "objectives": {name: own.as_lists() for name, own in group.objectives.items()},
            "precautions": {name: own.as_lists() for name, own in group.policies.items()},
            "headings": {s: own for s, own in group.headings.items() if s.split(".")[0] in sizes},
            "excitations": {name: own.as_lists() for name, own in self.excitations.items()},
            "schedule": self.recording_plan and asdict(self.recording_plan),
            "data_folder": self.data_folder and str(self.data_folder),
            "use_sim_time": self.use_sim_time,
            "autostart": self.autostart,
            "last_step": self.last_step,
            "shadow": self.shadow,
            "monitor": self.monitor and str(self.monitor),
            "relearned_folder": self.relearned_folder and str(self.relearned_folder),
            "nearby": self.nearby,
            "joints": self.joints,
            "planar": self.planar,
        }

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Assignment":
        couplings = map(Coupling.from_json, content.get("couplings", ()))
        network = Network(content["sizes"], content["edges"], couplings)
        sizes = network.sizes
        objectives = {i: Objective.of(i, sizes[i], **o) for i, o in content["objectives"].items()}
        given = content.get("precautions", {})
        policies = {i: FaultPolicy.of(i, sizes[i], **own) for i, own in given.items()}
        headings = Headings(content.get("headings", {}))
        return cls(
            Group(network, objectives, Settings(**content["settings"]), policies, headings),
            {i: Excitation.of(i, sizes[i], **own) for i, own in content["excitations"].items()},
            content["schedule"] and RecordingPlan(**content["schedule"]),
            content["data_folder"] and Path(content["data_folder"]),
            content["use_sim_time"],
            content["autostart"],
            content["last_step"],
            content["shadow"],
            Path(content["monitor"]) if content.get("monitor") else None,
            Path(content["relearned_folder"]) if content.get("relearned_folder") else None,
            content.get("nearby", ()),
            [Joint(*own) for own in content.get("joints", ())],
            content.get("planar", {}),
        )
