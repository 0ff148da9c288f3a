"""Listens to a robot's topics, and counts how often each signal is fresh, by the bridge's rule."""

import time
from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager

from d3lmpc.commands.onlooker import Onlooker, onlooker
from d3lmpc.commands.probe.survey import Survey
from d3lmpc.scenario.schema import Scenario

TIMING_SECONDS = 2.0
_FINDING_SECONDS = 10.0
# The bridge takes the latest value, whose age must be small beside the period.
_STATES_A_PERIOD = 10


def listening(scenario: Scenario) -> AbstractContextManager[Onlooker]:
    # A scenario of several hosts is not on loopback unless it says so.
    discovery = scenario.ros.discovery
    return onlooker("probe", discovery == "loopback" or not (discovery or scenario.hosts))


class Rates:
    def __init__(self, scenario: Scenario, signals: Iterable[Hashable]) -> None:
        self._scenario = scenario
        # When each signal was fresh: on the steady clock, or by its stamp in simulated time.
        self._times: dict[Hashable, list[float]] = {signal: [] for signal in signals}

    def note(self, signal: Hashable, stamp: float) -> None:
        if signal in self._times:
            by_stamp = self._scenario.ros.use_sim_time and stamp
            self._times[signal].append(stamp if by_stamp else time.monotonic())

    def measure(self, own: Onlooker, connect: Callable[[], None] = lambda: None) -> None:
        """`connect` is called again and again until every signal has come."""

        def is_found() -> bool:
            connect()
            return all(self._times.values())

        own.listen(min(_FINDING_SECONDS, self._scenario.ros.timeout), is_found)
        for times in self._times.values():
            del times[:-1]
        own.listen(TIMING_SECONDS)

    def of(self, signal: Hashable, survey: Survey) -> str:
        """The rate as text. The survey's shortest period grows to allow for it."""
        times = self._times[signal]
        interval = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else 0.0
        survey.shortest_period = max(survey.shortest_period, _STATES_A_PERIOD * interval)
        return f"{1 / interval:.3g} Hz" if interval > 0 else ""
