"""The thresholds of sensor validation and of margins. Each counts in a signal's own terms."""

from typing import NamedTuple


class ValidationSettings(NamedTuple):
    """A signal's *change* is its root mean square change in one step of the log."""

    # An outlier lies so many times their range outside the log and the last step. Less would
    # reject the true response to a large load.
    outlier_ranges: float = 5.0
    # For so many steps an outlier is rejected, and the model's estimate stands in for a reading.
    # A value that stays longer is taken for real, and the estimate drifts.
    bridged_steps: int = 2

    # A glitch is an innovation of so many standard errors, which noise does not reach. The next
    # reading must then fit a glitch better than a true jump, by the ratio.
    glitch_errors: float = 5.0
    glitch_ratio: float = 2.0
    # The gains of the running mean and variance of the model's error. The mean must follow a load
    # step within a few steps, and the variance needs tens of samples.
    load_gain: float = 0.25
    noise_gain: float = 0.05
    # An innovation enters the variance clipped to so many standard errors, or one glitch would hide
    # the next. So many changes on top let it grow fast where the log was cleaner than the run.
    clip_errors: float = 3.0
    clip_changes: float = 0.1
    # The noise is at least this share of the log's range, since even exact data are rounded.
    least_noise: float = 1e-6

    # A stuck sensor has repeated itself so often, and the movement that it missed exceeds so many
    # changes and standard errors. That movement fades by the memory in each step, so that a small
    # bias of the model never adds up to an alarm.
    stuck_repeats: int = 6
    stuck_changes: float = 2.0
    stuck_errors: float = 15.0
    stuck_memory: float = 0.8
    # Moves within this share are the same quantum, even if the readings came in single precision.
    same_move: float = 1e-3
    # A state cruises while its pace keeps to within this share. No sensor is then taken for stuck.
    steady_pace: float = 0.1


class MarginSettings(NamedTuple):
    # The gain of the running size of the errors. One error counts up to so many times that size,
    # or a single load step would cost a wide margin for long.
    error_gain: float = 0.02
    clip_errors: float = 5.0
    # A step beyond the limit widens the margin by about so many standard deviations.
    factor_gain: float = 0.25
    # Within this share of a standard deviation from the limit, a step counts as beyond it in part.
    ramp: float = 0.2
    # An input is at a limit within this share of its limits' span, or of its commands' range.
    at_limit: float = 1e-3


VALIDATION, MARGINS = ValidationSettings(), MarginSettings()
