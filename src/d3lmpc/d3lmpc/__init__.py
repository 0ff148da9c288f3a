"""Data-driven, distributed and localized model predictive control."""

from d3lmpc.network_controller import NetworkController
from d3lmpc.synthesis import synthesize
from d3lmpc_core.errors import D3lmpcError, DataError, InputError, NotLocalizableError, RunError
from d3lmpc_core.messages import Status
from d3lmpc_core.sls import SystemResponse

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
