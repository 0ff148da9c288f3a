"""The bridge's process alone. The test plays the robot, the controller and the clock."""

import math

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from d3lmpc_msgs.msg import Command, NamedArray, Share, State
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Header

from d3lmpc_node import limits
from support.devices import Robot

SAFE = 0.25


class Bench:
    def __init__(self, d3lmpc, peer):
        scenario = d3lmpc.scenario(
            topology={"n": 1},
            plant={"kind": "external", "states": 1},
            clock="realtime",
            period=1,
            limits={"u_safe": SAFE, "u_min": -5, "u_max": 5},
            data={"record": True, "dither": 1, "abort_max": 5},
            joints={
                "names": ["a"],
                "measure": ["position"],
                "command_topic": "/arm/commands",
                "command_order": ["a"],
            },
            hosts={"cabinet": [], "elsewhere": ["s0"]},
            ros={"discovery": "loopback", "use_sim_time": True},
        )
        self._peer, self.robot, self.step, self.position = peer, Robot(peer), 0, 1.0
        self._states = peer.collect(State, "/d3lmpc/s0/state")
        self._applied = peer.collect(Command, "/d3lmpc/s0/applied")
        self._commands = peer.create_publisher(Command, "/d3lmpc/s0/command", 10)
        self._limits = peer.create_publisher(Share, "/d3lmpc/limits", limits.QUALITY)
        self.clock_shift, self.effort = 0, list
        self._clock = peer.create_publisher(Clock, "/clock", 10)
        self.run = d3lmpc.start("launch", scenario, "host:=cabinet")
        self.robot.keep_publishing(
            lambda: {"name": ["a"], "position": [self.position], "effort": self.effort()}
        )
        peer.until(self._is_connected)

    def _is_connected(self):
        self.end_step()
        self.set_clock(0.0)
        self.robot.spin(0.1)
        return self.step in self.measured and self._commands.get_subscription_count()

    def set_clock(self, fraction):
        time = Time(sec=self.step + self.clock_shift, nanosec=int(fraction * 1e9))
        self._clock.publish(Clock(clock=time))

    def end_step(self):
        self.set_clock(0.9)
        # Nothing orders messages on different topics, so those sent so far get a head start.
        self.robot.spin(0.25)
        self.step += 1

    @property
    def measured(self):
        return [state.step for state in self._states]

    def send(self, u, status=Command.OPTIMAL, ahead=1):
        self._commands.publish(Command(step=self.step + ahead, u=u, status=status))

    def announce(self, **changes):
        arrays = [NamedArray(name=f"s0.{key}", values=[value]) for key, value in changes.items()]
        self._limits.publish(Share(arrays=arrays))

    @property
    def told(self):
        """What the bridge says of the last input."""
        return self._applied[-1].status, self._applied[-1].header.frame_id

    def rewind(self, seconds):
        """Sets `/clock` back, and returns the step that begins."""
        self.end_step()
        self.step, self.clock_shift = self.step + 1, self.clock_shift - seconds
        last = self._applied[-1].step
        self._peer.until(lambda: self.set_clock(0.0) or self._applied[-1].step != last)
        return self._applied[-1].step

    def fuzz(self, random):
        """One message on each of the bridge's topics, as wild as its type allows."""

        def pick(*choices):
            return choices[random.integers(len(choices))]

        def numbers():
            wild = math.nan, math.inf, -math.inf, 1e308, -1e308, 0.0, 5e-324, 1.0, -1.0
            return [pick(*wild) for _ in range(pick(0, 1, 1, 1, 2, 50))]

        def time():
            return Time(sec=pick(-(2**31), -1, 0, 2**31 - 1), nanosec=pick(0, 2**32 - 1))

        step, status = pick(0, self.step, self.step + 1, 2**64 - 1), pick(0, 1, 3, 4, 7, 255)
        self._commands.publish(Command(step=step, u=numbers(), status=status))
        names = (
            "",
            "s0",
            "s0.",
            "s9.u_max",
            "s0.q",
            "s0.u_min",
            "s0.u_max",
            "s0.du_max",
            "s0.u_safe",
        )
        shape = pick([], [1], [0, 3], [2**32 - 1] * 40)
        self._limits.publish(
            Share(arrays=[NamedArray(name=pick(*names), shape=shape, values=numbers())])
        )
        self.robot.publish(
            header=Header(stamp=time()),
            name=[pick("a", "", "b") for _ in range(pick(0, 1, 1, 2))],
            position=numbers(),
            velocity=numbers(),
            effort=numbers(),
        )
        self._clock.publish(Clock(clock=time()))

    def advance(self, late=0.0):
        """Begins the next step, and returns what the robot gets for it."""
        self.end_step()
        before = len(self.robot.commands)

        def answered():
            self.set_clock(late)
            return self._applied[-1].step == self.step and len(self.robot.commands) > before

        self._peer.until(answered)
        assert list(self._applied[-1].u) == self.robot.commands[before]
        return self.robot.commands[before][0]


@pytest.fixture
def bench(d3lmpc, peer):
    return Bench(d3lmpc, peer)


def test_stale_or_unsound_command_becomes_the_safe_input(bench):
    bench.send([-1.0])
    assert [bench.advance() for _ in range(3)] == [-1.0, -1.0, SAFE]
    for unsound in ([math.nan], [math.inf], [], [1.0, 2.0]):
        bench.send([0.5])
        assert bench.advance() == 0.5
        bench.send(unsound)
        assert bench.advance() == SAFE
    bench.send([0.7], ahead=2)
    bench.send([0.8], ahead=-1)
    assert [bench.advance() for _ in range(2)] == [SAFE, SAFE]
    bench.send([0.6])
    bench.send([0.9], ahead=0)
    assert bench.advance() == 0.6


def test_recording_omits_steps_with_another_input_and_stops_at_an_abort_limit(bench, peer):
    first = bench.step + 1
    bench.send([1.0], Command.EXCITING)
    assert [bench.advance(), bench.advance()] == [1.0, 1.0]
    bench.send([2.0], Command.EXCITING)
    assert bench.advance() == 2.0
    bench.send([3.0], Command.EXCITING)
    assert bench.advance(late=0.5) == 3.0
    bench.send([4.0], Command.EXCITING)
    bench.position = 5.5
    bench.advance()
    peer.until(lambda: bench.run.process.poll() is not None)
    assert [step - first for step in bench.measured if step >= first] == [0, 2, 4]
    assert bench.run.wait() == 1
    assert "recording stopped: s0.x0 reached 5.5" in bench.run.output
    assert bench.robot.commands[-1] == [SAFE]


def test_input_keeps_to_the_limits_in_force_and_is_reported_as_it_is(bench):
    bench.send([1e6])
    assert (bench.advance(), bench.told) == (5, (Command.DEGRADED, "limited"))
    bench.send([2.0], Command.TRUNCATED)
    bench.send([3.0], Command.INFEASIBLE, ahead=3)
    assert (bench.advance(), bench.told) == (2, (Command.TRUNCATED, "commanded"))
    assert (bench.advance(), bench.told) == (2, (Command.DEGRADED, "held"))
    bench.announce(u_max=8.0, du_max=4.0)
    for limited in (6, 8):
        bench.send([1e6])
        assert bench.advance() == limited
    bench.announce(u_max=-1.0, u_safe=-2.0)
    assert bench.advance() == -1
    bench.send([math.nan])
    assert (bench.advance(), bench.told) == (-2, (Command.SAFE, "safe"))


def test_steps_go_on_when_the_clock_is_set_back_and_no_message_ends_the_bridge(bench, peer):
    bench.send([1.0])
    assert bench.advance() == 1
    before = bench.step
    assert bench.rewind(100) == before + 2
    assert bench.robot.commands[-1] == [SAFE]
    bench.send([2.0])
    assert bench.advance() == 2

    random, count = np.random.default_rng(0), len(bench.robot.commands)
    for _ in range(400):
        bench.fuzz(random)
        bench.robot.spin(0.004)
    assert len(bench.robot.commands) > count + 50
    assert np.isfinite(bench.robot.commands).all()
    assert bench.measured == sorted(set(bench.measured))
    assert bench.run.interrupt() == 0, bench.run.output
    assert "Traceback" not in bench.run.output


def test_recording_stops_when_the_effort_no_longer_follows(bench, peer):
    bench.effort = lambda: bench.robot.commands[-1]
    for u in (1.0, -1.0, 2.0, -2.0, 3.0):
        bench.send([u], Command.EXCITING)
        bench.advance()
    bench.effort = lambda: [3.0]
    # The effort still shows what the joint was last given, as that of an inactive controller does.
    for u in (1.0, -1.0, 2.0, -2.0):
        bench.send([u], Command.EXCITING)
        bench.advance()
    bench.send([1.0], Command.EXCITING)
    bench.end_step()
    peer.until(lambda: bench.set_clock(0.0) or bench.run.process.poll() is not None)
    assert (bench.run.wait(), bench.run.summary["no_effect"]) == (1, "s0")
    assert "has not followed its commands; is the robot's controller active?" in bench.run.output
    assert (bench.told, bench.robot.commands[-1]) == ((Command.EXCITING, "ignored"), [SAFE])
