"""The compiled kernels. Their sources, in native/, say what each array means.

A kernel binds its arrays once, and its methods work on them in place. Arrays must be contiguous,
writable and of the exact type and length, and indices in range, or binding raises ValueError.
"""

from typing import Protocol, final, type_check_only

from scipy.sparse import csr_array

from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask

class _Sets(Protocol):
    places: Ints
    starts: Ints
    size: int

@type_check_only
class Kernel:
    def __getstate__(self) -> bytes:
        """What the kernel remembers, beside the arrays that it is bound to."""
    def __setstate__(self, state: bytes, /) -> None: ...

@final
class Product(Kernel):
    def __init__(self, *, matrix: csr_array, vector: Floats, result: Floats) -> None: ...
    def multiply(self) -> None: ...

@final
class Stopping(Kernel):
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
class Iteration(Kernel):
    def __init__(
        self,
        *,
        rule: Stopping,
        settings: object,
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
class RegressorBuffer(Kernel):
    def __init__(
        self,
        *,
        measured: Layout,
        inputs: int,
        delay: int,
        depth: int,
        width: int,
        sent_u: int,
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
class SensorValidator(Kernel):
    def __init__(
        self,
        *,
        buffer: RegressorBuffer,
        settings: object,
        x: Floats,
        heard: Mask,
        judged: Mask,
        low: Floats,
        high: Floats,
        change: Floats,
        least_noise: Floats,
        is_state: Mask,
        may_wrap: Mask,
        known: Mask,
        recovered: Mask,
        corrected: Floats,
        resolution: Floats,
        wrapped: Mask,
        outlying: Mask,
        stuck: Mask,
        range_low: Floats,
        range_high: Floats,
    ) -> None: ...
    def observe(self, follows: bool, /) -> bool:
        """True if a sensor is newly at fault, a reading corrected, or a member recovered."""

@final
class ActuatorMonitor(Kernel):
    def __init__(
        self,
        *,
        buffer: RegressorBuffer,
        settings: object,
        states: Layout,
        member: Ints,
        signals: Ints,
        effects: csr_array,
        first_effect: Floats,
        unit: Floats,
        resolution: Floats,
        alarms: Mask,
        latched: Mask,
        raised: Mask,
        gain: Floats,
        lag: Ints,
    ) -> None: ...
    def observe(self) -> bool:
        """True if any alarm is newly `raised`."""
    def rebase(self, member: int, /) -> None: ...
    def reset(self, member: int, /) -> None: ...

@final
class DisturbanceObserver(Kernel):
    def __init__(
        self,
        *,
        measured: Layout,
        inputs: Layout,
        history: int,
        offset_free: int,
        gain: float,
        delay: int,
        x: Floats,
        last_input: Floats,
        corrected: Floats,
        known: Mask,
        present: Mask,
        bumpless: Mask,
        was_known: Mask,
        unstarted: Mask,
        memory: Floats,
        base: Floats,
        base_input: Floats,
        drift: Floats,
        drifts: Floats,
        initial: Floats,
        places: Ints,
    ) -> None: ...
    def advance(self, follows: bool, was_applied: bool, /) -> None: ...
    def correct(self) -> None: ...

@final
class InputLimiter(Kernel):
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
