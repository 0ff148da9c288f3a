"""The thresholds of the monitors. None has a unit, so none depends on a plant's units."""

from typing import NamedTuple


class ActuatorSettings(NamedTuple):
    """A gain is an input's effect over that in the data. Factors apply to sums of squares."""

    # The gains of a healthy drive. A tuned loop bears about as much, and a noisy fit errs as far.
    least_gain: float = 0.55
    most_gain: float = 1.7
    # Below this gain a drive is reversed, and not merely dead with some noise on its estimate.
    reversed_gain: float = -0.2
    # Even an exact model is not trusted to below this share of the log's change in a step.
    resolution: float = 0.02

    # Changes are added up with this fading, which lifts a steady drift out of the noise. Evidence
    # fades by the memory, so that the healthy steps before a fault soon stop counting.
    smoothing: float = 0.5
    memory: float = 0.75
    # How much better than a healthy drive a fault must explain one step, and the recent steps.
    # From the third factor on, no noise could have done it.
    significant: float = 4.0
    decisive: float = 10.0
    precise: float = 100.0
    # The significant steps that raise an alarm. One load step can fake fewer. A single state has
    # no second one to confirm a fault, so a wandering load can fake more.
    steps: int = 3
    steps_if_precise: int = 2
    further_steps_if_single: int = 2
    # The steps with a healthy gain that clear an alarm: more, so that it does not flicker.
    steps_to_clear: int = 7

    # A gain that changes at rest makes the error jump by this factor over its noise, which is five
    # standard deviations. The gain before may have been off by the slack.
    jump: float = 25.0
    jump_slack: float = 0.3
    # So many later levels of the input must confirm it, within so many steps: an input may creep.
    jump_levels: int = 2
    jump_steps: int = 100
    # The gain of the running estimate of that noise.
    noise_gain: float = 0.1


class OscillationSettings(NamedTuple):
    # A planned input swings if it turns back by so many times its dither, which its answer to the
    # dither does not, or by this share of the span between its limits.
    dithers: float = 4.0
    span: float = 0.9
    # Swings further apart than so many steps are separate load steps.
    steps_apart: int = 25
    # So many swings do harm under an alarm. A new model has no alarm against it, so it takes more,
    # and they must have grown by a factor over the first few, as under a periodic load they do not.
    swings: int = 4
    swings_on_trial: int = 6
    first_swings: int = 3
    growth: float = 2.0
    # A new model is on trial for so many steps. Later swings have other causes.
    trial_steps: int = 500


ACTUATORS, OSCILLATION = ActuatorSettings(), OscillationSettings()
