"""How long a controller waits for states, shares and iterates, and how soon it repeats itself."""

from typing import NamedTuple


class TimingSettings(NamedTuple):
    """Times are shares of the period, unless their names give another unit."""

    # The best input so far goes out at the deadline, which leaves time for it to reach the plant.
    deadline: float = 0.7
    # The rounds before the clock and the inbox are looked at again. Each look costs a little.
    rounds_in_real_time: int = 10
    rounds: int = 1000
    # A member without a reading follows its last plan for so many steps, which bridges lost states.
    hold_steps: int = 2

    # The wait for the other members' states, and the lateness at which a step begins with none.
    # Both leave most of the time before the deadline to plan in.
    gather: float = 0.2
    overdue: float = 0.4
    # A sensor that has been silent for longer than the first has missed a step, and is not waited
    # for. After the second, any step number is accepted, since the plant may have restarted.
    sensor_silence: float = 1.5
    plant_silence: float = 2.5
    # States and iterates are kept for so many steps: the last, the present and the next.
    steps_kept: int = 3

    # The wait for one iterate is the first share or so many round trips. It lasts at least as long
    # as a stock kernel can keep a process from its core, and leaves time to plan without it.
    patience: float = 0.25
    patience_trips: float = 2.0
    stall_seconds: float = 0.005
    longest_wait: float = 0.5
    # Rounds end at the first share less a round trip, but never before the second. The plant may be
    # as far away as the nearest partner, and then its state and our command take that trip too.
    latest_end: float = 0.75
    earliest_end: float = 0.55
    # A message is due after half a round trip, and is repeated a little later. At the first step
    # nothing is known of the links, and they may be lossy as well as slow.
    repeat_trips: float = 0.75
    first_repeat: float = 0.04
    # On a lossy link a step has no time to find out which message was lost, so a copy follows after
    # the longest of these. Any sooner would only keep the partner from answering.
    quick_repeat: float = 0.02
    quick_repeat_trips: float = 0.15
    quick_repeat_seconds: float = 0.001
    # A link counts as lossy for so many steps after a loss. The round trip is the least of so many.
    lossy_steps: int = 10
    trips_kept: int = 16

    # Lock-step has no deadline. So it repeats seldom, and gives up only on optional subsystems,
    # after long enough for a busy machine.
    lockstep_repeat_seconds: float = 0.25
    optional_state_seconds: float = 1.0
    optional_iterate_seconds: float = 2.0
    # The wait for an optional neighbour's share, or for a newer one, which takes a fit to make.
    share_seconds: float = 5.0
    share_steps: int = 10
    # How often to look whether work in the background is done.
    background_seconds: float = 0.005


class SharingSettings(NamedTuple):
    """Of shared limits."""

    # In real time, a command holds for its own step and the next, if that brings no other.
    steps_in_force: int = 2
    # A member gets no new share once its last report is older, and an optional one gives its share
    # up after the second number of steps without a grant.
    fresh_steps: int = 3
    lease_steps: int = 6
    # In lock-step, an input that is in several limits moves too far by this factor, so that the
    # passes between them come to an end. There are at most so many.
    over_relaxation: float = 1.7
    passes: int = 200


TIMING, SHARING = TimingSettings(), SharingSettings()
