"""Finds a baseline's quickest settings that are accurate enough."""

import math
import multiprocessing
import time
from collections.abc import Mapping

import numpy as np

from benchmarks.baselines.program import Programs
from benchmarks.baselines.solvers import BASELINES, Baseline
from benchmarks.runs import Row, relative_error
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.numerics.arrays import Floats

MOST_ERROR = 1e-3
# A baseline that starts at so many times the best one's time is left out.
FAR_BEHIND = 30.0
_MOST_PASSES = 3
# Only the largest problems reach this limit, and they start from the best of a smaller one.
_SEARCH_SECONDS = 20.0
# A smaller gain than this is more likely the machine's jitter.
_BETTER = 0.98
_TRIAL_SECONDS, _MOST_LOOPS = 0.04, 6
# A trial ends once it has taken this much longer than the best.
_HOPELESS = 1.5


class Search:
    """One setting at a time, until none helps. `reference` holds the loop's exact inputs."""

    def __init__(self, problem: Problem, reference: Floats) -> None:
        self._programs, self._reference = Programs(problem), reference
        simulator, states = problem.simulator(record=False), []
        self._a, self._b = simulator.plant.a, simulator.plant.b
        for u in reference:
            states.append(simulator.measured.copy())
            simulator.advance(u)
        self._states = states

    def all_quickest(self, starts: Mapping[str, Row]) -> dict[str, Row]:
        """The settings of each baseline that is not far behind. See `quickest` for `starts`."""
        found, least = {}, math.inf
        for name, kind in BASELINES.items():
            if self._programs.unknowns > kind.most_unknowns:
                continue
            if settings := self.quickest(kind, starts.get(name), FAR_BEHIND * least):
                found[name] = settings
                least = min(least, self._trial(kind, settings, math.inf)[0])
        if not found:
            raise RuntimeError(f"no baseline reaches an error of {MOST_ERROR}")
        return found

    def quickest(
        self, kind: type[Baseline], start: Row | None = None, most_seconds: float = math.inf
    ) -> Row | None:
        """`start` may be the result for a similar problem. None if no start is quick enough."""
        first = {name: values[0] for name, values in kind.choices.items()}
        tolerances = sorted(kind.choices["eps"], reverse=True)
        best, least, tried = first, most_seconds, []

        def attempt(settings: Row) -> None:
            nonlocal best, least
            # What is quick but rough may still be the best at a smaller tolerance.
            for eps in tolerances[tolerances.index(settings["eps"]) :]:
                if (trial := settings | {"eps": eps}) in tried:
                    return
                tried.append(trial)
                seconds, accurate = self._trial(kind, trial, _HOPELESS * least)
                if seconds >= _BETTER * least:
                    return
                if accurate:
                    best, least = trial, seconds
                    return
                if settings["drop"] > best["drop"]:
                    return

        for changes in (start or {}, *kind.starts, {}):
            attempt(first | changes)
        if least == most_seconds:
            return None
        end = time.monotonic() + _SEARCH_SECONDS
        for _ in range(_MOST_PASSES):
            before = best
            for name, values in kind.choices.items():
                # A shared machine changes its pace, so time the best again beside its rivals.
                least = self._trial(kind, best, math.inf)[0]
                for value in values:
                    if time.monotonic() > end:
                        return best
                    attempt(best | {name: value})
            if best == before:
                break
        return best

    def _trial(self, kind: type[Baseline], settings: Row, patience: float) -> tuple[float, bool]:
        """The seconds of a closed loop, each step at its quickest, and whether it was accurate."""
        if not kind.may_crash:
            return self._loops(kind, settings, patience)
        context = multiprocessing.get_context("fork")
        results = context.SimpleQueue()
        child = context.Process(target=lambda: results.put(self._loops(kind, settings, patience)))
        child.start()
        child.join()
        return (math.inf, False) if results.empty() else results.get()

    def _loops(self, kind: type[Baseline], settings: Row, patience: float) -> tuple[float, bool]:
        loops: list[list[float]] = []
        accurate = True
        while len(loops) < _MOST_LOOPS and np.sum(loops) < _TRIAL_SECONDS:
            baseline, seconds, inputs = kind(self._programs, settings), [], []
            # The plant is linear, so its state is the reference's plus the effect of the errors.
            off = np.zeros(len(self._states[0]))
            for x, exact in zip(self._states, self._reference, strict=True):
                x, started = x + off, time.thread_time()
                inputs.append(baseline.step(x).u)
                seconds.append(time.thread_time() - started)
                if not loops and sum(seconds) > patience:
                    return math.inf, False
                off = self._a @ off + self._b @ (inputs[-1] - exact)
            accurate &= relative_error(np.array(inputs), self._reference) <= MOST_ERROR
            loops.append(seconds)
        return float(np.min(loops, axis=0).sum()), accurate
