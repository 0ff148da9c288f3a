"""The `reference` section: set-points over time."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from d3lmpc.files.logs.reference import read_reference
from d3lmpc.scenario.base import File, Section
from d3lmpc_core.errors import DataError
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective

# A reference that begins later than this holds dates or times of day, not seconds into the run.
_LATEST_START_STEPS = 10_000


class Reference(Section):
    file: File | None = None

    def followed(
        self, objectives: Mapping[str, Objective], network: Network, period: float
    ) -> dict[str, Objective]:
        """The objectives with the file's set-points, by steps from the start of control."""
        result = dict(objectives)
        if self.file is None:
            return result
        steps, columns = read_reference(self.file, network, period)
        if steps[0] > _LATEST_START_STEPS:
            raise DataError(
                f"{self.file} begins only at step {steps[0]:.0f}; its times count from the start "
                "of the run, so begin with a row at time 0"
            )
        for name, own in objectives.items():
            given = [columns.get(f"{name}.x{k}") for k in range(len(own.setpoint))]
            if any(column is not None for column in given):
                rows = np.column_stack([steps * np.nan if c is None else c for c in given])
                rows = np.where(np.isnan(rows), own.setpoint, rows)
                result[name] = replace(own, reference=np.column_stack([steps, rows]))
        return result
