"""An entry of `plant.events`."""

from typing import Self

from pydantic import Field, model_validator

from d3lmpc.scenario.base import Count, Numbers, Section
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.user_values import as_vector
from plant_sim.events import Event

_KINDS = ("gain", "cut", "plug_in", "unplug")


class EventKeys(Section):
    """A change to the simulated plant, from control step `step` on."""

    step: Count = Field(ge=0)
    """The step of control from which the change holds."""
    subsystem: str | None = None
    """The subsystem whose gain changes."""
    gain: Numbers = None
    """Its inputs have so many times their first effect."""
    cut: list[str] | None = Field(None, min_length=2, max_length=2)
    """Two subsystems, as in `[s2, s3]`, stop acting on each other."""
    plug_in: str | None = None
    """An optional subsystem joins the plant. Until then, and in the recording, it is cut off and
    gives no readings."""
    unplug: str | None = None
    """A subsystem leaves in the same way."""

    @model_validator(mode="after")
    def _is_one_change(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _KINDS) != 1:
            raise ValueError(f"an event needs exactly one of {', '.join(_KINDS)}")
        if (self.gain is None) != (self.subsystem is None):
            raise ValueError("gain and subsystem go together")
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind in _KINDS if getattr(self, kind) is not None)

    @property
    def subsystems(self) -> list[str]:
        return self.cut or [self.subsystem or self.plug_in or self.unplug or ""]

    def event(self, network: Network) -> Event:
        name, other = self.subsystems[0], self.subsystems[-1]
        if self.cut and other not in (*network.graph.succ[name], *network.graph.pred[name]):
            raise InputError(f"plant.events: there is no edge between {name} and {other} to cut")
        if self.gain is None:
            return Event(self.step, self.kind, self.subsystems)
        if not (inputs := network.sizes[name].inputs):
            raise InputError(f"plant.events: {name} has no input whose gain could change")
        gain = as_vector(self.gain, inputs, f"plant.events: gain of {name}")
        return Event(self.step, self.kind, self.subsystems, gain)
