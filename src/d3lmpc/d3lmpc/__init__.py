"""Data-driven, distributed and localized model predictive control."""

import sys

# colcon installs on any Python, and the imports below would fail with no hint of the cause.
if sys.version_info < (3, 11):  # noqa: UP036
    raise SystemExit("error: d3lmpc needs Python 3.11 or later, so ROS 2 Jazzy or later")

from d3lmpc.api.network_controller import NetworkController
from d3lmpc.api.synthesis import synthesize
from d3lmpc_core.errors import D3lmpcError, DataError, InputError, NotLocalizableError, RunError
from d3lmpc_core.messages import Status
from d3lmpc_core.solvers.paper.synthesis import SystemResponse

__all__ = [
    "D3lmpcError",
    "DataError",
    "InputError",
    "NetworkController",
    "NotLocalizableError",
    "RunError",
    "Status",
    "SystemResponse",
    "synthesize",
]
