"""The constants of `fast`. None has a unit, so none depends on a plant's units."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """A row's *reach* is how far a change of the plan that costs one unit can move it. A softness
    is a share of the squared reach, and a multiplier counts in units of the signals' size."""

    # k iterations after its last restart, the momentum is k / (k + the first) times the second.
    # Nesterov's stays below one. A little more lets multipliers grow exponentially where limits
    # nearly contradict each other, and nothing else moves.
    momentum_delay: float = 3.0
    most_momentum: float = 1.01
    # The largest step of the columns, as a multiple of the one that undoes an error at once.
    # Beyond 1.25 the loop with full momentum is unstable.
    largest_step: float = 1.25
    # The columns' time constant, in iterations, that the momentum bears as it is. Where they prove
    # slower, the estimate grows by the second factor in each iteration. It shrinks by as much in
    # each `interval`.
    least_lag: float = 2.0
    lag_growth: float = 1.15
    # A small ripple of slow columns can hide from that test, and keep a step from ever ending. So
    # from so many iterations on, they are expected to be at least as slow as the second number.
    long_step: float = 300.0
    long_step_lag: float = 3.0

    # Slow convergence hides error. After k iterations the error is taken for k times the first
    # number of moves like the last: at least one, and at most the second.
    error_per_move: float = 0.15
    most_moves: float = 30.0
    # Effects also reach further then. So a residual is at least (k / (k + this))² of the partners'.
    spreading: float = 30.0
    # A row is solved to the tolerance times the span between its limits, but to no less than this
    # share of its usual accuracy.
    finest_span: float = 1e-4

    # Within one iteration a hard limit is this soft, about its last multiplier. That changes no
    # solution. For a subsystem's own inputs it only keeps the local QP regular. For other limits it
    # also bounds what a row that inputs hardly move can ask of them.
    input_softness: float = 1e-10
    limit_softness: float = 1e-5
    # A limit that cannot be held is made this soft, about its present multiplier. Against limits of
    # the same subsystem that may still be zero, so it stays stiff. Against those of others it has
    # already grown until nothing moves, and stiffness would only take long to agree on.
    relaxed_alone: float = 1e-4
    relaxed_together: float = 3e-2
    # A larger multiplier of a limit that may be relaxed is no start for the next step.
    multiplier_cap: float = 1e3

    # With noisy data, inputs are known to move a row if their effect exceeds so many standard
    # errors, and the second share of the reach, which a biased fit could give. From the third share
    # on it counts in any case.
    standard_errors: float = 4.0
    least_effect: float = 0.02
    sure_effect: float = 0.5

    # Limits contradict each other if they cannot be met by any plan within so many times the size
    # of the signals, both now and in the data.
    radius: float = 100.0
    # Iterations between two searches for a contradiction among several subsystems: the first
    # number, or the second share of those so far.
    interval: int = 10
    search_share: float = 0.15
    # A row with less than this share of the largest weight in a contradiction has no part in it.
    least_part: float = 0.003
    # An objection counts from this share of the subsystem's own gain.
    least_objection: float = 0.03

    # A step whose signals were so many times their usual size may have answered a glitch, so the
    # next one starts from zero. The usual size grows by at most the second factor in a step.
    leap: float = 20.0
    usual_growth: float = 5.0
    # Earlier steps leave a state on its limit only to within the tolerance. So a limit counts as
    # not held from so many times that.
    unheld: float = 10.0
    # A direction that columns move by less than this share of the reach counts less in a claim.
    faint_claim: float = 0.45


class ResponseSettings(NamedTuple):
    """Of learning the responses. Sizes are shares of a response's largest entry."""

    # A leak counts where it exceeds so many standard errors. Up to the share, it is left out.
    leak_errors: float = 4.0
    small_leak: float = 0.02
    # Beyond this a response is not local in any sense. Exact data show that the plant follows its
    # graph, so that an exact answer is in reach, and they are held to more.
    gross_leak: float = 0.9
    gross_exact_leak: float = 0.25
    # Confining a response is not worth more than this factor on the root of its cost.
    most_effort: float = 1.01
    # With a larger part along directions that the data never took, a response is not known.
    unexcited: float = 1e-3
    # Nor is an input's effect, with a larger relative standard error: even its sign may be wrong.
    # Such an input is held, if another of its patch is known better than the second share, which
    # the best of many unknown ones is not by chance.
    effect_error: float = 1 / 3
    sure_error: float = 0.2
    # The longest tail, in steps, and the change below which it has died away sooner.
    tail_steps: int = 600
    died_away: float = 1e-6


TUNING, RESPONSES = Tuning(), ResponseSettings()
