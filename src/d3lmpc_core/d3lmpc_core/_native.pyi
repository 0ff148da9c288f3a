"""The compiled kernels. Their sources, in native/, say what each array means.

A kernel binds its arrays once, and its methods work on them in place. Arrays must be contiguous,
writable and of the exact type and length, and indices in range, or binding raises ValueError.
"""

from typing import Protocol, final

from scipy.sparse import csr_array

from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask

class _Sets(Protocol):
    places: Ints
    starts: Ints
    size: int

@final
class Product:
    def __init__(self, *, matrix: csr_array, vector: Floats, result: Floats) -> None: ...
    def multiply(self) -> None: ...

@final
class Stopping:
    def __init__(
        self,
        *,
        least: int,
        most: int,
        tolerance: float,
        partners: _Sets,
        done: Mask,
        converged: Mask,
        iterations: Ints,
        scale: Floats,
        residual: Floats,
        posted: Floats,
        heard_residuals: Floats,
        heard_scales: Floats,
    ) -> None: ...
    def start(self) -> None: ...
    def post(self) -> None:
        """Put the running members' residuals on the board. Yield "residual" next."""
    def decide(self) -> bool:
        """Count an iteration, and say whether all have stopped. Yield "scale" next."""

@final
class Iteration:
    def __init__(
        self,
        *,
        rule: Stopping,
        tuning: object,
        rows: Layout,
        shared: Layout,
        columns: Layout,
        sums: csr_array,
        forced: csr_array,
        free: csr_array,
        step: csr_array,
        metrics: Floats,
        board: Floats,
        initial: Floats,
        v: Floats,
        gradients: Floats,
        uphill: Floats,
        lagging: Floats,
        surplus: Floats,
        objection: Floats,
        leader: Floats,
        extent: Floats,
        heard_data_scale: Floats,
        weight: Floats,
        price: Floats,
        low: Floats,
        high: Floats,
        penalty: Floats,
        movable: Mask,
        relaxable: Mask,
        reach: Floats,
        per_reach: Floats,
        per_span: Floats,
        in_cost_units: Floats,
        held: Floats,
        origin: Floats,
        fixed: Floats,
        w: Floats,
        force: Floats,
        excess: Floats,
        ranks: Floats,
        usual: Floats,
        data_scale: Floats,
        most_lag: Floats,
        divisors: Floats,
        planned_rows: Ints,
        plan: Floats,
    ) -> None: ...
    def start(self) -> None:
        """Begin a step for the members that are not `done`, and clear the board."""
    def place(self) -> None:
        """Take the step's rows and bounds, once `initial` is heard."""
    def predict(self) -> None:
        """Only write `w`, which `advance_rows` does too."""
    def advance_rows(self) -> None: ...
    def advance_columns(self) -> bool:
        """Count an iteration, and say whether all have stopped."""
    def iterate(self, count: int, /) -> bool:
        """Both of these, up to so many times, where there is no partner to wait for."""
    def write_plan(self) -> None: ...
    def write_excess(self, least: float, /) -> bool:
        """Write the violations beyond `least` tolerances, and say whether there are any."""
    def metrics_changed(self) -> None: ...

@final
class RegressorBuffer:
    def __init__(
        self,
        *,
        measured: Layout,
        inputs: int,
        delay: int,
        depth: int,
        width: int,
        told_u: int,
        rows: Floats,
        last_input: Floats,
        weights: csr_array,
        constant: Floats,
        usable: Mask,
        gaps: Floats,
        drivers: _Sets,
    ) -> None: ...
    def advance(self, follows: bool, /) -> None: ...

@final
class StuckSensors:
    def __init__(
        self,
        *,
        judged: Mask,
        change: Floats,
        stuck: Mask,
        repeats: Ints,
        last: Floats,
        resolution: Floats,
        least_move: Floats,
    ) -> None: ...

@final
class SensorValidator:
    def __init__(
        self,
        *,
        buffer: RegressorBuffer,
        stuck: StuckSensors,
        guessed_steps: int,
        x: Floats,
        heard: Mask,
        low: Floats,
        high: Floats,
        change: Floats,
        least_noise: Floats,
        judged: Mask,
        may_wrap: Mask,
        known: Mask,
        misled: Mask,
        corrected: Floats,
        turned: Mask,
        went_wild: Mask,
        got_stuck: Mask,
        sane_low: Floats,
        sane_high: Floats,
    ) -> None: ...
    def observe(self, follows: bool, /) -> bool:
        """True if a sensor is newly at fault, a reading corrected, or a member misled."""

@final
class ActuatorMonitor:
    def __init__(
        self,
        *,
        buffer: RegressorBuffer,
        states: Layout,
        member: Ints,
        signals: Ints,
        effects: csr_array,
        effect: Floats,
        unit: Floats,
        resolution: Floats,
        found: Mask,
        begun: Mask,
        was_valid: Mask,
        in_favour: Ints,
        lag: Ints,
        blamed: Mask,
        accused: Mask,
        gain: Floats,
    ) -> None: ...
    def observe(self) -> bool:
        """True if any suspect is newly accused."""
    def reset(self, member: int, /) -> None: ...

@final
class DisturbanceObserver:
    def __init__(
        self,
        *,
        measured: Layout,
        inputs: Layout,
        history: int,
        offset_free: int,
        delay: int,
        x: Floats,
        last_input: Floats,
        corrected: Floats,
        known: Mask,
        present: Mask,
        takes_over: Mask,
        was_known: Mask,
        unanchored: Mask,
        memory: Floats,
        base: Floats,
        base_input: Floats,
        drift: Floats,
        drifts: Floats,
        before: Floats,
        drift_before: Floats,
        share: Floats,
        initial: Floats,
        places: Ints,
    ) -> None: ...
    def advance(self, follows: bool, was_applied: bool, /) -> None: ...
    def correct(self) -> None: ...

@final
class InputLimiter:
    def __init__(
        self,
        *,
        inputs: Layout,
        horizon: int,
        safe: Floats,
        least: Floats,
        most: Floats,
        rate: Floats,
        last: Floats,
        u: Floats,
        low: Floats,
        high: Floats,
        offered: Floats,
        planned: Mask,
        plan: Floats,
        ages: Floats,
    ) -> None: ...
    def admit(self) -> None: ...
    def remember(self, elapsed: float, /) -> None: ...
