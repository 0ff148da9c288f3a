"""The thresholds of identification. Each is a count, or a share of a signal's own size."""

from typing import NamedTuple


class IdentificationSettings(NamedTuple):
    """A signal's *change* is its root mean square change in one step."""

    # Errors below these shares of the standard deviation are those of exact data, and directions
    # this much weaker than the strongest are rounding in an ARX fit. Logs are often saved as text.
    exact: float = 1e-9
    rounding: float = 1e-8
    # Up to this share, errors are those of a linear plant whose log was saved with few digits.
    clean: float = 1e-6
    # With fewer rows for each unknown, a fit absorbs too much noise to be compared with another.
    rows_per_unknown: int = 3
    # A mean or a constant counts from so many standard deviations. Less may be chance, which would
    # push a linear plant off its equilibrium.
    significant: float = 5.0
    # Past samples nearly repeat each other, and each subsystem would weigh them in its own way.
    # Treating them as this noisy makes all settle on the same weights.
    past_noise: float = 1e-3
    # An arm in accelerations is fitted as if its log had spanned so many times its motions.
    free_motion: float = 100.0
    # The share of the windows on which a fit to the others is tested.
    held_back: float = 0.2
    # An optional subsystem's first recording must cover this share of its neighbours', which would
    # otherwise lose most of their windows.
    least_overlap: float = 0.5

    # An error below this share of the change needs no explanation.
    small_error: float = 0.05
    # Another structure that leaves less than these shares of the error is worth a hint, or shows a
    # fault. Further unknowns alone do not gain as much.
    improvement: float = 0.75
    decisive: float = 0.5
    # Control survives a missing state at an error below the first share, and not above the second.
    harmless_error: float = 0.3
    hopeless_error: float = 0.8
    # So many further steps of history are tried. Each costs every variant a row in each episode.
    extra_history: int = 2

    # A dead time is sought beside so many past readings, and with so many lags of the inputs to
    # spare. The lags within it hold less than the share of all that the inputs explain.
    dead_time_order: int = 3
    dead_time_share: float = 0.002


IDENTIFICATION = IdentificationSettings()
