"""The settings that only the solver `fast` can follow."""

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.settings import Settings


def require_supported(settings: Settings) -> None:
    """Refuse what the chosen solver would otherwise ignore."""
    if settings.solver == "fast":
        return
    for asked, what, other in (
        (settings.terminal not in ("none", "zero"), f"terminal: {settings.terminal}", "zero"),
        (settings.history > 0, "history", "0"),
        (settings.offset_free, "offset_free, which a set-point turns on", "false"),
        (
            settings.realtime and settings.solver != "centralized_model",
            "clock: realtime",
            "lockstep",
        ),
    ):
        if asked:
            raise InputError(
                f"the solver {settings.solver} does not support {what}; "
                f"use the solver fast, or set it to {other}"
            )
