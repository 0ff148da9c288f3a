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

    # A periodic load can mimic any gain and any lag. So there is no alarm while a sine explains the
    # model's recent errors to within so many times their noise, or all but this share of them.
    periodic_noise: float = 2.0
    periodic_share: float = 0.01
    # In a run's early steps, a load that was already there can pass for a weak drive. So only a
    # dead one counts, and it must stay so for some more steps, to within the slack.
    early_steps: int = 18
    weak_steps: int = 6
    weak_slack: float = 0.15


class LoopSettings(NamedTuple):
    """A signal's *range* is that of the log. An input's is at most the span between its limits."""

    # A finding ends after so many steps without its fact.
    quiet_steps: int = 60
    # A step in which a fact does not hold takes back so many in which it did. So noise about a
    # threshold never adds up.
    lapse: float = 3.0
    # Errors and loads count from so many standard errors of the model, and this share of a change.
    noise_errors: float = 2.0
    resolution: float = 0.02

    # The error is judged by its peak in windows of so many steps, and so many of them make a trend.
    window: int = 8
    windows: int = 4
    # An error whose rise shrinks below this share of the last one is levelling off.
    levelling: float = 0.9
    # A load that has grown by this factor along with the error is the model's own error.
    load_growth: float = 2.0

    # An input swings if it turns back by the first share of its range, and widely from the second.
    small_swing: float = 0.05
    large_swing: float = 0.5
    # Swings that take more steps are separate load steps.
    swing_steps: int = 50
    # So many large swings, over so many steps, are an oscillation, unless the last has faded to
    # this share of that two cycles before.
    swings: int = 5
    lasting_steps: int = 30
    fading: float = 0.8
    # Unlike noise, quick swings repeat earlier ones with this correlation.
    coherence: float = 0.85
    # Regular swings keep their pace to within the share, and their size to the factor.
    # One that grows may do so by the last factor in a swing.
    like_duration: float = 0.25
    like_size: float = 1.4
    steepest: float = 3.0
    # Swings grow by themselves if two cycles each gain the first factor after many that grew,
    # or the second at any time, and if they gain the third in all.
    many_swings: int = 10
    slow_growth: float = 1.05
    fast_growth: float = 1.4
    total_growth: float = 3.0

    # An input is at a limit within the first share of its range. A state is far from its set-point
    # by the second share of its own, and comes nearer if a trend takes the third off its error.
    at_limit: float = 1e-3
    far: float = 0.03
    nearer: float = 0.005

    # A limit is exceeded by this share of the range and the noise, for so many steps.
    least_excess: float = 0.005
    exceeded_steps: int = 30
    # A signal is outside the data by so many ranges, for so many steps without heading back.
    outside_ranges: float = 1.0
    outside_steps: int = 10


class RiskSettings(NamedTuple):
    # A risk is exceeded once the steps beyond a limit outnumber so many times their due by the
    # second number. They come in runs, and one load step must not be enough.
    allowance: float = 2.0
    surplus_steps: float = 30.0


class FallbackSettings(NamedTuple):
    # Control is tried again after a pause of so many steps, which grows with each relapse.
    first_pause: int = 200
    pause_growth: int = 2
    longest_pause: int = 6400
    # For so many steps after that, a mere warning of the loop monitors is a relapse too. After the
    # second number without one, the next pause is the first again.
    probation_steps: int = 200
    forgiven_steps: int = 1000

    # A member that relearns falls back after so many swings under an alarm: by so many times its
    # dither, which its answer to the dither is not, or by this share of the span of its limits.
    swings: int = 4
    dithers: float = 4.0
    span: float = 0.9
    # A new model is on trial for so many steps. Later harm has other causes.
    trial_steps: int = 500


ACTUATORS, LOOP, FALLBACK = ActuatorSettings(), LoopSettings(), FallbackSettings()
RISK = RiskSettings()
