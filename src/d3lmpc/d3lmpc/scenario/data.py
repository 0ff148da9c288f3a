"""The `data` section: where the signals to learn from come from."""

from pydantic import Field

from d3lmpc.logs import read_log
from d3lmpc.scenario.base import Count, File, Numbers, Section, Seed
from d3lmpc_core.network import Network
from d3lmpc_core.recording import Recording


class Exciting(Section):
    """How one subsystem is excited while the stack records."""

    dither: Numbers = None
    feedback: Numbers = None
    abort_min: Numbers = None
    abort_max: Numbers = None


class Data(Exciting):
    file: File | None = None
    record: bool = False
    samples: Count | None = Field(None, ge=2, le=1_000_000)
    seed: Seed = 0
    saved: File | None = None

    def read(self, network: Network, period: float) -> dict[str, Recording] | None:
        """Each subsystem's signals from the user's log, or None if there is no log."""
        return None if self.file is None else read_log(self.file, network, period)
