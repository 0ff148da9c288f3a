"""The nodes as an integrator meets them: over topics, services and parameters."""

import os
import signal

import numpy as np
import pytest
from d3lmpc_msgs.msg import Command, Iterate, Prediction, Setpoint
from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters, SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock

from d3lmpc.commands.watch.board import Board
from support.outside_plant import OutsidePlant, write_log
from support.plants import SATURATED, learned_and_oracle, relative_error, swing

CHAIN = swing(4)


def start(d3lmpc, plant=CHAIN, processes=2, **keys):
    scenario = d3lmpc.scenario(
        topology={"n": len(plant.network.names)},
        plant={"kind": "external"},
        data={"file": write_log(d3lmpc.folder / "log.csv", plant)},
        **keys,
    )
    return d3lmpc.start("launch", scenario, f"processes:={processes}")


@pytest.mark.parametrize("processes", [2, 8])
def test_the_graph_has_a_node_per_subsystem_that_hears_only_its_neighbourhood(
    d3lmpc, peer, processes
):
    plant = swing(8)
    start(d3lmpc, plant, processes, controller={"locality": 1})
    OutsidePlant(peer, plant).step_in_lockstep()

    def graph():
        nodes = [
            space for name, space in peer.get_node_names_and_namespaces() if name == "controller"
        ]
        ask = peer.get_subscriber_names_and_types_by_node
        return {space: [topic for topic, _ in ask("controller", space)] for space in nodes}

    # Each process subscribes last to the shares of those it only learns from.
    peer.until(lambda: len(graph()) == 8 and any("s6/share" in t for t in graph()["/d3lmpc/s3"]))
    assert sorted(graph()) == [f"/d3lmpc/s{i}" for i in range(8)]
    farthest = 0
    for space, topics in graph().items():
        assert f"{space}/state" in topics
        for topic in topics:
            _, root, neighbour, _ = topic.split("/")
            assert root == "d3lmpc"
            farthest = max(farthest, abs(int(neighbour[1:]) - int(space.rpartition("/s")[2])))
    assert farthest == 3
    # Processes with several partners each send them one message a round.
    heard = {topic for topics in graph().values() for topic in topics if "/iterate" in topic}
    bundles = {"/d3lmpc/s2/iterates_to_s4", "/d3lmpc/s4/iterates_to_s2"}
    assert heard == (bundles if processes == 2 else {f"/d3lmpc/s{i}/iterate" for i in range(8)})


@pytest.mark.parametrize("qos", [10, qos_profile_sensor_data])
def test_an_outside_plant_gets_the_oracles_inputs(d3lmpc, peer, qos):
    run, plant = start(d3lmpc, limits=SATURATED, steps=5), OutsidePlant(peer, CHAIN, qos)
    inputs = np.array([plant.step_in_lockstep() for _ in range(40)])
    assert relative_error(inputs, learned_and_oracle(CHAIN, SATURATED, 40)[1].u) < 1e-3

    plant.step -= 1
    answers = plant.heard["s2"]
    count, first = len(answers), answers[-1]
    plant.publish()
    peer.until(lambda: len(answers) > count)
    assert (answers[-1].step, answers[-1].u) == (39, first.u)

    assert run.summary["status"] == "running"
    assert run.interrupt() == 0
    assert "to end it after 5 steps, set stop_after_steps" in run.output
    assert np.array_equal(run.x, plant.states[:40])
    assert np.array_equal(run.u, inputs[:39])
    peer.until(lambda: all(heard[-1].status == Command.SAFE for heard in plant.heard.values()))


def test_a_run_names_the_state_that_it_awaits_and_stops_after_its_steps(d3lmpc, peer):
    run, plant = start(d3lmpc, steps=8, stop_after_steps=True), OutsidePlant(peer, CHAIN)
    first = "waiting for the first d3lmpc_msgs/State on /d3lmpc/s0/state and 3 more"
    peer.until(lambda: first in run.output)
    inputs = [plant.step_in_lockstep() for _ in range(3)]
    peer.until(lambda: "waiting for a state after step 2 on /d3lmpc/s0/state" in run.output)
    inputs += [plant.step_in_lockstep() for _ in range(5)]
    assert (run.wait(30), run.summary["status"]) == (0, "completed")
    assert np.array_equal(run.x[:8], plant.states[:8])
    assert np.array_equal(run.u, inputs)
    assert "warning" not in run.output


def test_a_monitor_that_falls_behind_a_fast_plant_loses_no_step(d3lmpc, peer):
    run, plant = start(d3lmpc), OutsidePlant(peer, CHAIN)
    inputs = [plant.step_in_lockstep() for _ in range(2)]
    run.wait_for_steps(1)
    monitor = run.processes()["monitor"]
    os.kill(monitor, signal.SIGSTOP)
    inputs += [plant.step_in_lockstep() for _ in range(150)]
    os.kill(monitor, signal.SIGCONT)
    run.wait_for_steps(151, 20)
    assert run.interrupt() == 0
    assert np.array_equal(run.x, plant.states[:152])
    assert np.array_equal(run.u, inputs[:151])


def test_set_points_and_limits_change_while_running(d3lmpc, peer):
    start(d3lmpc, setpoint=0)
    plant = OutsidePlant(peer, CHAIN)
    plant.step_in_lockstep()
    outlets = [peer.create_publisher(Setpoint, f"/d3lmpc/{i}/setpoint", 1) for i in plant.names]
    peer.until(lambda: all(outlet.get_subscription_count() for outlet in outlets))
    for _ in range(150):
        for outlet in outlets:
            outlet.publish(Setpoint(x=[0.5, 0.0]))
        outlets[0].publish(Setpoint(x=[np.nan, 0.0]))
        plant.step_in_lockstep(load=0.2)
    assert plant.x[::2] == pytest.approx(0.5, rel=0.01)

    def change(name, value):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        service = "/d3lmpc/s1/controller/set_parameters"
        return peer.call(SetParameters, service, parameters=parameters).results[0]

    assert change("limits.u_min", -0.05).successful
    assert -0.05 <= plant.step_in_lockstep(load=0.2)[1] < -0.05 + 1e-12
    assert "above u_max" in change("limits.u_max", [-1.0]).reason
    assert not change("controller.horizon", 9).successful
    service = "/d3lmpc/s1/controller/describe_parameters"
    described = peer.call(DescribeParameters, service, names=["limits.u_max", "period"]).descriptors
    assert all(descriptor.description for descriptor in described)


def test_a_node_sends_the_safe_input_unless_it_is_active(d3lmpc, peer):
    start(d3lmpc, limits={"u_safe": 0.01}, ros={"autostart": False})
    plant, node = OutsidePlant(peer, CHAIN), "/d3lmpc/s1/controller"
    assert (plant.step_in_lockstep() == 0.01).all()
    assert peer.call(GetState, f"{node}/get_state").current_state.label == "unconfigured"

    def make(transition):
        assert peer.call(
            ChangeState, f"{node}/change_state", transition=Transition(id=transition)
        ).success

    make(Transition.TRANSITION_CONFIGURE)
    make(Transition.TRANSITION_ACTIVATE)
    assert plant.step_in_lockstep()[1] < 0
    assert plant.heard["s1"][-1].status == Command.DEGRADED
    board = Board("/d3lmpc")
    peer.create_subscription(DiagnosticArray, "/diagnostics", lambda own: board.hear(own, 0), 10)
    peer.until(lambda: "s1" in board.rows and board.rows["s1"].status == "DEGRADED")
    assert board.rows["s1"].finding_at(0) == "plans without s0, s2, s3"
    assert board.rows["s0"].finding_at(0) == "not active"
    make(Transition.TRANSITION_DEACTIVATE)
    peer.until(lambda: plant.heard["s1"][-1].status == Command.SAFE)
    assert plant.step_in_lockstep()[1] == 0.01


def test_plans_iterates_and_diagnostics_reach_whoever_listens(d3lmpc, peer):
    start(d3lmpc, processes=1, controller={"tolerance": 1e-9})
    plant = OutsidePlant(peer, CHAIN)
    plans = peer.collect(Prediction, "/d3lmpc/s1/prediction")
    iterates = peer.collect(Iterate, "/d3lmpc/s1/iterate", qos_profile_sensor_data)
    diagnostics = peer.collect(DiagnosticArray, "/diagnostics")
    for _ in range(300):
        plant.step_in_lockstep()
        # A repeated state brings its plan again, and a prediction error needs two steps.
        if plant.spin(0.1, lambda: len({plan.step for plan in plans}) > 1 and iterates):
            break
    assert iterates
    plan = plans[0]
    assert (plan.horizon, len(plan.x), len(plan.u)) == (5, 10, 5)
    assert plan.x[:2] == pytest.approx(plant.states[plan.step + 1][2:4], abs=1e-7)

    plant.spin(1.1)
    diagnostics.clear()
    entry = peer.until(lambda: diagnostics)[0].status[1]
    values = {pair.key: pair.value for pair in entry.values}
    assert (entry.name, entry.message) == ("/d3lmpc/s1/controller", "OPTIMAL")
    assert int(values["iterations"]) > 1
    assert float(values["residual"]) <= 1e-9
    assert float(values["prediction error"]) < 1e-7
    assert (values["missed deadlines"], values["silent neighbours"]) == ("0", "")
    assert values["reason"] == ""


def test_a_paused_simulation_clock_is_no_silent_sensor(d3lmpc, peer):
    start(d3lmpc, processes=1, clock="realtime", ros={"use_sim_time": True})
    plant, clock = OutsidePlant(peer, CHAIN), peer.create_publisher(Clock, "/clock", 1)
    answers = plant.heard["s0"]

    def tick(seconds):
        message = Clock()
        message.clock.sec, message.clock.nanosec = divmod(round(seconds * 1e9), 10**9)
        clock.publish(message)
        plant.spin(0.05)

    for step in range(200):
        tick(100 + 0.2 * step)
        plant.step_in_real_time(0.2)
        if len(answers) > 3 and answers[-1].status == Command.OPTIMAL:
            break
    assert answers[-1].header.stamp.sec in range(100, 141)
    count = len(answers)
    plant.spin(1.5)
    assert len(answers) == count
    tick(100 + 0.2 * step + 2)
    peer.until(lambda: answers[-1].status == Command.SAFE)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_sends_the_safe_input(d3lmpc, peer, number):
    run = start(d3lmpc, limits={"u_safe": 0.01})
    plant = OutsidePlant(peer, CHAIN)
    plant.step_in_lockstep()
    os.kill(run.processes()["controllers0"], number)
    last = peer.until(lambda: [c for c in plant.heard["s0"] if c.status == Command.SAFE])[0]
    assert list(last.u) == [0.01]
