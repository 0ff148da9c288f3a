"""The thresholds of relearning. None has a unit but steps."""

from typing import NamedTuple


class RelearningSettings(NamedTuple):
    # A subsystem has appeared after so many readings in a row, so that a loose contact starts
    # nothing. Without readings it takes no part after the second number, and is gone after the
    # third, which outlasts a restart.
    appeared_steps: int = 10
    lost_steps: int = 40
    gone_steps: int = 100
    # A cause that persists gets so many tries, with pauses, so that probing ends. The count starts
    # anew after so many steps with no cause.
    tries: int = 3
    pause_steps: int = 100
    quiet_steps: int = 200
    # A partner with another model version for so many steps is asked for its shares again.
    outdated_steps: int = 25

    # A bulletin is repeated so often, and expires so late, that several in a row may be lost. It
    # holds the signals of more steps than that.
    repeat_steps: int = 5
    expiry_steps: int = 40
    rows_sent: int = 50
    # The dither pauses while a state is within so many of its recent changes of a limit. The
    # largest change fades by the factor in each step.
    margin: float = 2.0
    change_memory: float = 0.9
    # A command that took this share of the period may have come too late to be applied.
    late: float = 0.95

    # A fit is tried at so many windows for each unknown. Small fits count as having the least
    # number of unknowns, or too few windows would be held back to judge them by.
    windows: tuple[int, ...] = (3, 6, 12)
    least_unknowns: int = 40
    # Acquisition fails when no window has come in so many steps, or when each takes so many.
    stalled_steps: int = 100
    steps_per_window: int = 3
    # An input is in a manoeuvre beyond so many median distances from its median, which for normal
    # noise makes four standard deviations. They stay in if less than this share would be left.
    usual_range: float = 6.0
    least_calm: float = 0.5

    # A new model must leave less than this share of the old one's error, which chance does not.
    better: float = 0.9
    # Data suffice once an input's effect is known within this share, or nearly as well as before.
    effect_error: float = 0.02
    as_before: float = 1.5
    # A silent neighbour still acts if, without it, the error grows by more than this factor plus
    # this share of the signal's change in a step.
    error_growth: float = 3.0
    change_share: float = 0.02


RELEARNING = RelearningSettings()
