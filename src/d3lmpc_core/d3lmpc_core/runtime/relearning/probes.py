"""The dither of the members that probe, its limits, and their record of it."""

import zlib
from collections import deque
from collections.abc import Collection
from enum import IntEnum

import numpy as np

from d3lmpc_core.estimation.validation import Measurement
from d3lmpc_core.identification.recording import EXACT_STEPS
from d3lmpc_core.messages import Commands, Notice, Output
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.excitation import Excitation, dithered
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.relearning.settings import RELEARNING


class Refusal(IntEnum):
    NONE = 0
    NO_DITHER = 1
    ABORTED = 2


class Probe:
    """One member's. Each of its `rows` is a step, the readings, and the inputs from then on."""

    def __init__(self, name: str, excitation: Excitation | None, step: int) -> None:
        self.excitation = excitation
        self.refusal = Refusal.NO_DITHER if excitation is None else Refusal.NONE
        self.random = np.random.default_rng([zlib.crc32(name.encode()), step])
        self.rows: deque[Floats] = deque(maxlen=RELEARNING.rows_sent)
        self.has_begun = False
        self.states: Floats | None = None
        self.change: Floats | float = 0.0


class Probes:
    def __init__(self, group: Group, outbox: list[Output]) -> None:
        self._group, self._outbox = group, outbox
        self.active: dict[str, Probe] = {}
        self._last: Commands | None = None

    def ask(self, names: Collection[str], step: int) -> None:
        """Just these members probe from now on."""
        group = self._group
        self.active = {
            name: self.active.get(name) or Probe(name, group.policies[name].probing, step)
            for name in names
        }

    def dither(
        self, wanted: Floats, measurement: Measurement, allowed: Mask
    ) -> tuple[Floats, Mask]:
        """The inputs with their dither, and the members that probe with them."""
        group, wanted = self._group, wanted.copy()
        probing = np.zeros(len(group.members), dtype=np.bool_)
        for name, probe in self.active.items():
            index, own, objective = group.index[name], group.of_inputs[name], group.objectives[name]
            if probe.excitation is None or probe.refusal or not measurement.usable[index]:
                continue
            x = measurement.x[group.of_measured[name]][: len(objective.setpoint)]
            has_room = self._has_room(name, probe, probe.excitation, x)
            probing[index] = allowed[index] and not probe.refusal and own.stop > own.start
            if has_room and probing[index]:
                draws = probe.random.random(own.stop - own.start)
                limits = objective.u_min, objective.u_max
                wanted[own] = dithered(wanted[own], probe.excitation.dither, *limits, draws)
        return wanted, probing

    def record(self, commands: Commands, usable: Mask) -> None:
        group, applied = self._group, commands
        if group.settings.delay:
            last, self._last = self._last, commands
            if last is None or last.step != commands.measured_step:
                return
            if last.seconds > RELEARNING.late * group.settings.period:
                return
            applied = last
        step = [commands.measured_step % EXACT_STEPS]
        for name, probe in self.active.items():
            if usable[group.index[name]] and not probe.refusal:
                x, u = commands.x[group.of_measured[name]], applied.u[group.of_inputs[name]]
                probe.rows.append(np.concatenate([step, x, u]))

    def _has_room(self, name: str, probe: Probe, excitation: Excitation, x: Floats) -> bool:
        """A fault may have left a state outside its abort limits. Then the dither waits for it."""
        if probe.states is not None:
            faded = RELEARNING.change_memory * probe.change
            probe.change = np.maximum(faded, np.abs(x - probe.states))
        probe.states = x
        if (breach := excitation.breach(name, x)) and probe.has_begun:
            probe.refusal = Refusal.ABORTED
            self._outbox.append(Notice(name, f"probing stopped: {breach}"))
        low, high = self._group.objectives[name].hard_box
        low, high = np.maximum(low, excitation.abort_min), np.minimum(high, excitation.abort_max)
        reach = RELEARNING.margin * probe.change
        has_room = bool(((x - reach >= low) & (x + reach <= high)).all())
        probe.has_begun |= has_room
        return has_room
