"""The thresholds of rehearsal. Each is a count, a factor, or a share of a signal's own size."""

from typing import NamedTuple


class ModelSettings(NamedTuple):
    """For the model of the whole log. A signal's *change* is that of one step."""

    # These bound the work for one subsystem. Of a longer log, evenly spaced rows are fitted.
    order: int = 8
    hops: int = 3
    unknowns: int = 400
    rows: int = 6000
    # A network with no more signals is also fitted as one, since its graph may be wrong.
    few_signals: int = 48
    # Fewer noisy rows do not tell the noise, whatever the unknowns.
    least_noisy_rows: int = 50
    # Sensor noise hides slow dynamics from a low order, so the bootstrap models have a higher one.
    bootstrap_order: int = 10
    bootstrap_pairs: int = 2
    # Spectral radii within this factor count as equal: it makes a factor of e over the longest
    # rehearsal. They are measured over so many steps.
    growth: float = 1.001
    growth_steps: int = 500
    # With an error below this share of the change, the model is as good as the plant.
    nearly_exact: float = 0.005

    # So many of the subsystems that correlate most with an error are tried as its cause, and at
    # most the second number are added. Each try is a fit.
    candidates: int = 6
    added_edges: int = 12
    # The source of an edge must explain this share of a state's change, and is needed if it leaves
    # less than the second share of the error. Weaker links are within what feedback corrects.
    least_share: float = 0.02
    needed: float = 0.6

    # The shares of a subsystem's change that nonlinear terms may make up: unremarked, and at all.
    notable_nonlinearity: float = 0.1
    gross_nonlinearity: float = 0.25
    # Below this error there is no friction to look for. It is reported from this change of gain.
    frictionless_error: float = 0.01
    friction_gain: float = 1.1
    # A joint slides while its speed stays above this share of its standard deviation.
    sliding: float = 0.5

    # Links may weigh so many times what a description says. A joint with the second factor on its
    # inertia has an armature that the description lacks.
    heavier_links: float = 1.4
    heavier_joint: float = 2.0

    # A drive saturates if small moves have so many times the effect. A simulated plant is then
    # recorded again, with the second share of its dither.
    saturation_gain: float = 1.3
    weaker_dither: float = 1 / 3
    # An input was under feedback if so many past readings explain this share of what its own past
    # leaves. Its dither must then explain the second share of a state, within so many steps.
    feedback_order: int = 4
    feedback: float = 0.1
    least_dither: float = 0.1
    feedback_steps: int = 8


class VerdictSettings(NamedTuple):
    """A run's *movement* is the largest range of a signal within one quarter of it."""

    # A run is judged after each of these numbers of steps, and ends as soon as its ending is clear.
    looks: tuple[int, ...] = (40, 60, 90, 135, 200, 300, 450, 680, 1000)
    # None is before so many dead times. A run is given up after so many iterations in all.
    dead_times: int = 8
    iterations: int = 60_000
    # Movement is rest below this share of the largest, a runaway if it grows so many times over,
    # and dying out if it shrinks to the third share over half a run.
    rest: float = 0.003
    runaway: float = 30.0
    fading: float = 0.8
    # Where inputs can undo each other, as on a grid, the model's own error makes them drift. So an
    # error and a movement that are this small, this late, are no failure.
    small: float = 0.1
    late_steps: int = 450
    # A loop has settled once it stays within this share of its largest excursion.
    settled: float = 0.05
    # The range of the loads on the inputs, in their standard deviations in the log, and the factor
    # for a load that leaves the limits alone. Without offset_free it ends after so many steps.
    loads: tuple[float, float] = (0.25, 1.0)
    small_load: float = 0.05
    pulse_steps: int = 5
    # The inputs' gains are multiplied and divided by these. Noisy data must bear the least.
    least_margin: float = 1.15
    fair_margin: float = 1.4
    wide_margin: float = 2.0
    # The steps of a run that gives a cost. A loop that costs so many times as much as doing nothing
    # is worse by more than chance.
    cost_steps: int = 150
    worse: float = 1.05
    # Such a run is short, and has the log's worst disturbances. So a state may be beyond its limit
    # for so many times its risk, and for this further share of the steps.
    risk_factor: float = 2.0
    risk_by_chance: float = 0.1
    # A set-point is out of reach if these shares of the way to it stay: with an input at a limit,
    # and with none.
    left_at_a_limit: float = 0.1
    left_unmoved: float = 0.5
    # A task is far outside the log by so many times the log's range.
    outside_ranges: float = 1.0
    # With a larger standard error of an input's effect, two of them use up a fair margin.
    doubt: float = 0.15


class EvidenceSettings(NamedTuple):
    """For an earlier run."""

    # The plant has left the predictions by so many standard errors, for so many steps in a row.
    # Even an exact model is not trusted to below the share of a change.
    errors: float = 5.0
    steps: int = 3
    resolution: float = 0.02
    # A run has no dither, so it gives a fit at most this share of the log's rows. It counts until
    # it is so many ranges outside the log, where a linear model of the log has no say.
    share: float = 0.5
    ranges: float = 3.0
    # So many numbers are read from its start.
    cells: int = 5_000_000


class SearchSettings(NamedTuple):
    # Costs, and numbers of messages, within these factors differ by less than the model can tell.
    equal_cost: float = 1.02
    equal_messages: float = 1.05
    # With no set-point and no price, a few steps beyond a limit make the cost, so it tells less.
    equal_cost_of_limits: float = 1.1
    # A fair margin is worth so many times the cost. Edges that are not needed must save the second.
    price_of_margin: float = 1.5
    price_of_edges: float = 1.25
    # Without a set-point, inputs lag a price or a forecast by about the root of the suppression,
    # in steps. Those may come only at run time, and then no rehearsal shows what the lag costs.
    economic_suppression: float = 10.0
    # The bounds that keep `tune` within minutes. A trial that costs so many times the best one's
    # cost on the first models is not run on the others, nor is one that would take more iterations.
    hopeless: float = 1.3
    iterations: int = 400_000
    rounds: int = 3
    trials: int = 48
    verdicts: int = 6


MODEL, VERDICT = ModelSettings(), VerdictSettings()
EVIDENCE, SEARCH = EvidenceSettings(), SearchSettings()
