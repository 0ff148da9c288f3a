import numpy as np
import pytest

from d3lmpc_core.errors import RunError
from d3lmpc_core.messages import Commands
from d3lmpc_core.problem.excitation import Excitation, RecordingPlan
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.runtime.experiment import Experiment
from d3lmpc_core.runtime.inbox import Sample

SIZE = Size(1, 1)


def parts_of(steps):
    objective = Objective.of("s0", SIZE, u_safe=1, u_min=-3, u_max=3, setpoint=2)
    group = Group(Network({"s0": SIZE}, []), {"s0": objective}, Settings(realtime=True))
    excitation = Excitation.of("s0", SIZE, dither=0.1, feedback=0.5, abort_min=-5)
    return group, Experiment(group, {"s0": excitation}, RecordingPlan(steps, 0, simulated=False))


def experiment_of(steps):
    return parts_of(steps)[1]


def answer(experiment, step, x):
    u = experiment.observe(Sample(step, 0.0, np.array([x]), set(), np.isfinite([x])))
    experiment.applied(step + 1, u)
    return u[0]


def test_dither_is_bounded_and_rides_on_the_feedback():
    experiment, states = experiment_of(200), np.linspace(-1, 5, 200)
    inputs = np.array([answer(experiment, 70 + k, x) for k, x in enumerate(states)])
    assert 0.09 < np.abs(inputs - (1 - 0.5 * (states - 2))).max() <= 0.1
    recording = experiment.recordings()["s0"]
    assert experiment.finished
    assert recording.measured[:, 0].tolist() == states.tolist()
    assert recording.inputs[1:, 0].tolist() == inputs[:-1].tolist()


def test_input_of_a_step_without_a_state_is_recorded_as_unknown():
    experiment = experiment_of(4)
    for step, x in enumerate([1.0, 1.0, np.nan, 1.0]):
        answer(experiment, step, x)
    assert np.isnan(experiment.recordings()["s0"].inputs[:, 0]).tolist() == [1, 0, 1, 0]


def test_feedback_and_abort_limits_outlast_the_recording():
    experiment = experiment_of(2)
    inputs = [answer(experiment, step, 4.0) for step in range(4)]
    assert inputs[2:] == [0, 0]
    assert len(experiment.recordings()["s0"].steps) == 2
    with pytest.raises(RunError, match=r"s0\.x0 reached -6, outside its abort limits \[-5, inf\]"):
        answer(experiment, 4, -6.0)


def test_controller_keeps_the_feedback_while_it_learns():
    controller, x, u, held = Controller(*parts_of(80)), 0.0, 1.0, 0
    for step in range(200):
        controller.measure_all(step, np.array([x]), 0.2 * step)
        recorded = controller.recordings is not None
        (commands,) = (o for o in controller.poll(0.2 * step) if isinstance(o, Commands))
        if recorded:
            assert commands.u[0] == pytest.approx(1 - 0.5 * (x - 2))
            if (held := held + 1) == 2:
                break
        x, u = 0.5 * x + u, commands.u[0]
    assert held == 2
